"""Jobs that are killed, or that run out of disk, in processes of their own."""

import shutil
import signal

import pytest

from tests.helpers import finish, lines_in, python, settings, start_python, wait_for

TRAIN = ["train", "su3-4d", *settings("train.steps=40"), "--out"]


def results(folder):
    return [(folder / name).read_bytes() for name in ("model.safetensors", "metrics.jsonl")]


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("uninterrupted")
    assert python("-m", "lqflow", *TRAIN, folder).returncode == 0
    return folder


SIGNAL_ITSELF = """
import os, sys
from lqflow.cli.main import main

number, event, text, count = sys.argv[1:5]
seen = []

def hook(name, arguments):
    if name == event and text in str(arguments[0]):
        seen.append(name)
        if len(seen) == int(count):
            os.kill(os.getpid(), int(number))

sys.addaudithook(hook)
main(sys.argv[5:])
"""


@pytest.mark.slow
def test_a_run_survives_signals_at_any_moment_bit_for_bit(uninterrupted, tmp_path):
    checkpoints = tmp_path / "checkpoints"
    moments = [
        (signal.SIGKILL, "open", "metrics.jsonl", 3),  # before the first checkpoint
        (signal.SIGKILL, "os.rename", "/10.", 1),  # Orbax has not finished the second
        (signal.SIGKILL, "os.rename", ".model.safetensors", 2),  # the model lags the third
        (signal.SIGINT, "open", "metrics.jsonl", 4),
    ]
    for number, *moment in moments:
        result = python("-c", SIGNAL_ITSELF, int(number), *moment, *TRAIN, tmp_path)
        assert result.returncode == (-number if number == signal.SIGKILL else 128 + number)
    assert (checkpoints / str(lines_in(tmp_path / "metrics.jsonl"))).is_dir()
    assert python("-m", "lqflow", *TRAIN, tmp_path).returncode == 0
    assert results(tmp_path) == results(uninterrupted)
    assert sorted(path.name for path in checkpoints.iterdir()) == ["35", "40"]
    assert not list(tmp_path.glob(".*.tmp"))


FULL_DISK = """
import resource, sys
from lqflow.cli.main import main
import lqflow.jobs.train as run

def on_a_full_disk(*arguments, **options):
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
    write(*arguments, **options)

owner = run.Log if sys.argv[1] == "append" else run
write = getattr(owner, sys.argv[1])
setattr(owner, sys.argv[1], on_a_full_disk)
main(sys.argv[2:])
"""


@pytest.mark.slow
@pytest.mark.parametrize("during", ["save_checkpoint", "append", "save"])
def test_a_full_disk_loses_nothing(during, uninterrupted, tmp_path):
    """From the named call on, the system lets no file grow."""
    folder = shutil.copytree(uninterrupted, tmp_path / "run")
    shutil.rmtree(folder / "checkpoints" / "40")
    model = results(folder)[0]
    result = python("-c", FULL_DISK, during, *TRAIN, folder)
    assert (result.returncode, "Traceback" in result.stderr) == (1, False), result.stderr
    assert "File too large" in result.stderr.splitlines()[-1]
    assert results(folder)[0] == model
    assert python("-m", "lqflow", *TRAIN, folder).returncode == 0
    assert results(folder) == results(uninterrupted)


@pytest.mark.slow
def test_a_killed_sample_job_resumes_with_its_seed(uninterrupted, tmp_path):
    command = "-m", "lqflow", "sample", uninterrupted, "-n", 2000, "--batch", 4, "--save"
    process = start_python(*command, tmp_path / "killed", "--seed", 3)
    wait_for(lambda: lines_in(tmp_path / "killed" / "weights.csv") > 50, process)
    process.kill()
    assert finish(process).returncode == -signal.SIGKILL
    assert python(*command, tmp_path / "killed").returncode == 0
    assert python(*command, tmp_path / "whole", "--seed", 3).returncode == 0
    killed, whole = (
        {path.name: path.read_bytes() for path in (tmp_path / name).glob("*.*")}
        for name in ("killed", "whole")
    )
    assert killed == whole

"""The launch scripts and the memory check, against mocks of a cluster."""

import os
import subprocess
from pathlib import Path

import pytest

from lqflow.runtime.memory import _cgroup_limits

ROOT = Path(__file__).parents[2]


def run_script(name, folder, mocks, **settings):
    """Returns the exit status, and the calls that the mocks got."""
    for command, status in mocks.items():
        mock = folder / command
        mock.write_text(f'#!/bin/sh\necho {command} "$@" >> "{folder}/calls"\nexit {status}\n')
        mock.chmod(0o755)
    env = {
        **os.environ,
        "PATH": f"{folder}:{os.environ['PATH']}",
        "TMPDIR": str(folder),
        **settings,
    }
    status = subprocess.run(["bash", ROOT / "examples" / name], env=env, cwd=folder).returncode
    return status, (folder / "calls").read_text().splitlines()


@pytest.mark.parametrize(
    ("status", "calls"), [(0, ["srun", "srun"]), (143, ["srun", "scontrol"]), (1, ["srun"])]
)
def test_a_slurm_job_queues_itself_again_only_when_it_ran_out_of_time(status, calls, tmp_path):
    found = run_script("slurm_gpu.sh", tmp_path, {"srun": status, "scontrol": 0}, SLURM_JOB_ID="7")
    assert (found[0], [call.split()[0] for call in found[1]]) == (status, calls)
    assert ("scontrol requeue 7" in found[1]) == (status == 143)


def test_a_pod_gets_a_python_that_is_new_enough(tmp_path):
    status, calls = run_script("tpu_pod.sh", tmp_path, {"gcloud": 0, "git": 0}, TPU="a", ZONE="b")
    (install,) = (call for call in calls if "venv" in call)
    assert status == 0
    assert "--python 3.12 lqflow-env" in install


@pytest.mark.parametrize(
    ("line", "limited"),
    [
        ("0::/slurm/job_7/step_0/task_0", "slurm/job_7/memory.max"),
        ("5:cpu:/other\n4:memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes"),
    ],
)
def test_the_memory_limit_of_a_job_is_found_above_its_own_group(line, limited, tmp_path):
    groups = tmp_path / "sys/fs/cgroup"
    texts = {
        tmp_path / "proc/self/cgroup": line,
        groups / limited: "4000\n",
        groups / "slurm/job_7/step_0/memory.max": "max\n",
        groups / "slurm/job_8/memory.max": "1000\n",
    }
    for path, text in texts.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    assert _cgroup_limits(tmp_path) == [4000]

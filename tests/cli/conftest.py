import pytest

from lqflow.cli.main import main


@pytest.fixture
def lqflow_cli(capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return run

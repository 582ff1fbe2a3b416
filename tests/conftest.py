from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from ivsw_cli.cli import main

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def ivsw(tmp_path, monkeypatch, capsys):
    """Run the command line in an empty working folder. Any exception but an exit fails the test."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(code=stopped.value.code, out=out, err=err, text=" ".join((out + err).split()))

    return call

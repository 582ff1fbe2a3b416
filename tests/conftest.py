import gc
import os
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from ivsw_cli.cli import main

# The tests' arrays are small, and their workers fill the cores, so further threads would only spin.
for name in ("OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS"):
    os.environ.setdefault(name, "1")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # so that no collection walks through every imported module again


@pytest.fixture
def fitted_once(monkeypatch):
    from tests.memo import remember  # NumPy must load after its threads are set

    remember(monkeypatch)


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

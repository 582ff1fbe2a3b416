"""`ivsw simulate`: its files, and the same summary however the work is spread."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest

from ivsw_cli import IvswError
from ivsw_cli.common import processes
from ivsw_cli.simulation import dispatch as workers
from ivsw_cli.simulation.checkpoint import Checkpoint
from ivsw_cli.simulation.replicate import software_versions
from ivsw_cli.simulation.scenario import load_scenario
from tests.support import read_json

SMALL = ("simulate", "--n", 200, "--n", 300, "--reps", 25, "--draws", 100, "--no-figures")
CLUSTER = {  # on free ports, since tests run side by side
    "host": "127.0.0.1",
    "threads_per_worker": 1,
    "scheduler_port": 0,
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": None,
    "scheduler_kwargs": {"dashboard": False},
}


def tables(folder):
    return [
        (Path(folder) / name).read_bytes() for name in ("summary.csv", "rates.csv", "replicates.csv", "simulation.json")
    ]


@pytest.fixture
def expected(ivsw):
    assert ivsw(*SMALL, "--workers", 1, "--out", "one").code == 0
    return tables("one")


def test_the_summary_follows_from_the_replicates(ivsw):
    done = ivsw("simulate", "--n", 800, "--reps", 20, "--draws", 100, "--workers", 1)
    assert done.code == 0 and max(map(len, done.out.splitlines())) <= 80
    assert "paper's Table 1 -0.0342 0.3064 0.3098 97.8" in done.text
    summary, replicates = (pl.read_csv(f"ivsw-simulation/{name}.csv") for name in ("summary", "replicates"))
    assert summary["quantity"].to_list() == ["B(1)", "B(2)", "B(3)", "beta", "robust_beta"]
    assert summary["truth"].to_list() == [0.1, 0.2, 0.3, 0.1, 0.1]
    row = summary.row(1, named=True)
    estimate, se = replicates["B(2).estimate"].to_numpy(), replicates["B(2).se"].to_numpy()
    by_hand = [estimate.mean() - 0.2, estimate.std(ddof=1), se.mean(), np.mean(abs(estimate - 0.2) < 1.959964 * se), 0]
    assert [row[key] for key in ("bias", "empirical_se", "mean_se", "coverage", "failures")] == pytest.approx(by_hand)
    rates = dict(pl.read_csv("ivsw-simulation/rates.csv")["measure", "rate"].iter_rows())
    assert rates["reject_logrank"] == (replicates["p.logrank"] <= 0.05).mean()
    assert len(list(Path("ivsw-simulation/figures").glob("*.png"))) == 3


def test_two_workers(ivsw, expected):
    assert ivsw(*SMALL, "--workers", 2, "--out", "two").code == 0
    assert tables("two") == expected


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # Dask's own
def test_dask(ivsw, expected):
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    with distributed.LocalCluster(n_workers=2, **CLUSTER) as cluster:
        assert ivsw(*SMALL, "--scheduler", cluster.scheduler_address, "--out", "dask").code == 0
    assert tables("dask") == expected


def test_scheduler_without_dask(ivsw, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    done = ivsw(*SMALL, "--scheduler", "tcp://127.0.0.1:8786")
    assert done.code == 2 and ".[dask]" in done.text


def test_a_resumed_run_repeats_no_finished_replicate(ivsw, expected, monkeypatch):
    ivsw(*SMALL, "--reps", 12, "--workers", 1)
    (checkpoint,) = Path("ivsw-simulation/checkpoints").iterdir()
    checkpoint.write_bytes(checkpoint.read_bytes()[:-30])  # as a kill would leave it
    ran, run_batch = [], workers.run_batch
    monkeypatch.setattr(workers, "run_batch", lambda *batch: ran.extend(batch[2]) or run_batch(*batch))
    assert "23 of 50" in ivsw(*SMALL, "--workers", 1).err
    assert len(ran) == 27 and tables("ivsw-simulation") == expected
    assert "Resumed" not in ivsw(*SMALL, "--workers", 1, "--seed", 2).err
    assert tables("ivsw-simulation")[0] != expected[0]


@pytest.mark.skipif(sys.platform == "win32", reason="needs process groups")
@pytest.mark.parametrize("how", [pytest.param("Ctrl-C", marks=pytest.mark.slow), "kill"])
def test_no_worker_outlives_the_command(tmp_path, how):
    command = [sys.executable, "-m", "ivsw_cli", "simulate", "--n", "200", "--reps", "5000", "--workers", "2"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=tmp_path, start_new_session=True, **pipes) as process:
        while not list(tmp_path.rglob("*.jsonl")):
            assert process.poll() is None
            time.sleep(0.05)
        if how == "kill":
            process.kill()
        else:
            os.killpg(process.pid, signal.SIGINT)
        _, errors = process.communicate(timeout=60)  # the pipes close only once every worker has gone
    assert b"Traceback" not in errors
    assert process.returncode == (-9 if how == "kill" else 130)


def test_failures_are_counted_and_shown(ivsw):
    done = ivsw("simulate", "--n", 12, "--reps", 8, "--tau", "auto", "--workers", 1)
    assert done.code == 0 and "8 replicates failed in curve: At no event time" in done.text
    assert pl.read_csv("ivsw-simulation/summary.csv").filter(quantity="beta")["failures"].item() == 8
    assert pl.read_csv("ivsw-simulation/replicates.csv")["failure"].null_count() == 0


def test_a_users_scenario_and_the_stored_one_rerun(ivsw):
    Path("mine.yaml").write_text("hazard: {effect: -0.2}\ncensoring: {follow_up: [2, 3]}\nanalysis: {tau: 2, times: 1}")
    common = ("simulate", "--n", 100, "--reps", 3, "--no-figures")
    ivsw(*common, "--scenario", "mine.yaml")
    assert [row["truth"] for row in read_json(Path("ivsw-simulation/simulation.json"))["summary"]] == [-0.2] * 3
    ivsw(*common, "--scenario", "ivsw-simulation/scenario.yaml", "--out", "again")
    assert tables("again") == tables("ivsw-simulation")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--reps", 10**9], "1,000,000"),
        (["--reps", 0], "--reps"),
        (["--n", 10**9], "--n"),
        (["--workers", 0], "--workers"),
        (["--scenario", "papers"], "paper-as-printed"),
        (["--scenario", "bad.yaml"], "fall to zero"),
        (["--centring", "middle"], "risk-set"),
    ],
)
def test_bad_requests(ivsw, arguments, words):
    Path("bad.yaml").write_text("hazard: {baseline: 0.1, effect: -0.2}")
    done = ivsw("simulate", *arguments)
    assert done.code == 2 and words in done.text
    assert not Path("ivsw-simulation").exists()


@pytest.mark.slow
def test_a_cluster_that_loses_its_only_worker_stops_and_resumes(ivsw, expected, monkeypatch):
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    monkeypatch.setattr(workers, "LOST_SECONDS", 1)
    with distributed.LocalCluster(n_workers=1, **CLUSTER) as cluster:
        add = Checkpoint.add
        with monkeypatch.context() as patch:
            patch.setattr(Checkpoint, "add", lambda *given: (add(*given), cluster.scale(0)))
            done = ivsw(*SMALL, "--reps", 3000, "--scheduler", cluster.scheduler_address)
    assert done.code == 2 and "rerun to resume" in done.text
    assert "Resumed" in ivsw(*SMALL, "--workers", 1).err
    assert tables("ivsw-simulation") == expected


def test_a_worker_with_other_libraries_is_refused():
    with pytest.raises(IvswError, match=r"scipy .* instead of 0\.1"):
        workers.run_batch(load_scenario("paper"), 50, [0], software_versions() | {"scipy": "0.1"})


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "150000 100000"}, 2),
        ({"cpu.max": "max 100000", "a/cpu.max": "300000 100000", "a/b/cpu.max": "800000 100000"}, 3),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 10**6),
    ],
)
def test_a_containers_quota_limits_the_default_workers(tmp_path, files, cores):
    for name, text in (files | {"membership": "0::/a/b"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert processes.cpu_quota(tmp_path, tmp_path / "membership") == cores


def test_windows_gets_no_more_workers_than_it_can_wait_on(monkeypatch):
    def pool(count, *rest):
        raise IvswError(f"{count} workers")

    monkeypatch.setattr(processes, "os", SimpleNamespace(name="nt"))
    monkeypatch.setattr(processes, "ProcessPoolExecutor", pool)
    with pytest.raises(IvswError, match="61 workers"):
        next(processes.in_order(abs, range(500), 128))

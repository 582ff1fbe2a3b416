"""Print each figure of docs/performance.md, as a median, with every ratio taken within this run.

    python -m benchmarks.run [core] [startup] [simulate] [scaling] [million]

With no argument it runs them all, which takes about twenty minutes on two cores.
"""

import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import ivsw_cli
from ivsw_cli.analysis.request import load_with_spec
from ivsw_cli.common.workers import available_cores
from ivsw_cli.methods.scsm.effect import estimate_effect
from ivsw_cli.numerics.runtime import numerical_work
from tests import literal

ROOT = Path(__file__).resolve().parent.parent
DRAWS = 1000
IVSW = [sys.executable, "-m", "ivsw_cli"]
LIBRARIES = (
    "import jinja2, matplotlib.backends.backend_agg, matplotlib.figure, numpy, polars, pydantic, rich.table, "
    "scipy.optimize, scipy.sparse, typer, yaml"
)


def medians(rounds: int, *tasks: Callable[[], object]) -> list[float]:
    """Seconds for each task. They take turns, so that a slow spell of the machine falls on all alike."""
    seconds: list[list[float]] = [[] for _ in tasks]
    for _ in range(rounds):
        for task, record in zip(tasks, seconds, strict=True):
            start = time.perf_counter()
            task()
            record.append(time.perf_counter() - start)
    return [statistics.median(record) for record in seconds]


def execute(*command: object, cwd: Path) -> float:
    """Run a command, and return its peak memory in GB (NaN where the system does not say)."""
    with subprocess.Popen(list(map(str, command)), cwd=cwd, stdout=subprocess.DEVNULL) as process:
        peak = float("nan")
        if hasattr(os, "wait4"):
            _, status, usage = os.wait4(process.pid, 0)
            process.returncode = os.waitstatus_to_exitcode(status)
            peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    if process.returncode:
        sys.exit(f"failed: {command}")
    return peak


def report(work: str, measured: str, target: str, met: bool) -> None:
    print(f"| {work} | {measured} | {target} | {'yes' if met else 'NO'} |", flush=True)


def exported(folder: Path, n: int) -> tuple[Path, Path]:
    execute(*IVSW, "simulate", "--n", n, "--draws", DRAWS, "--export", n, cwd=folder)
    return folder / str(n) / "trial.csv", folder / str(n) / "spec.yaml"


def core(folder: Path) -> None:
    data, spec = exported(folder, 1600)
    loaded, rng = load_with_spec(data, spec), np.random.default_rng(1)
    defaults = {"data": {"columns": {"id": "id"}}, "analysis": {"draws": DRAWS}}
    with numerical_work():
        floor, fast, whole, slow = medians(
            21,
            lambda: rng.standard_normal((1600, DRAWS)),
            lambda: estimate_effect(loaded.trial, loaded.spec.analysis),
            lambda: ivsw_cli.estimate(data, defaults),
            lambda: literal.resampled(loaded.trial, literal.fit(loaded.trial, 3), rng.standard_normal((1600, DRAWS))),
        )
    for work, seconds, most in (
        ("n = 1600: curve, all standard errors, band and both tests", fast, 4),
        ("The same through `ivsw_cli.estimate`, with its defaults", whole, 10),
    ):
        measured = f"{seconds / floor:.1f} x the floor ({1e3 * seconds:.0f} ms against {1e3 * floor:.1f} ms)"
        report(work, measured, f"at most {most} x", seconds <= most * floor)
    print(f"| The first row by the dense baseline | {slow / floor:.1f} x the floor, {slow / fast:.1f} x ivsw | | |")


def startup(folder: Path) -> None:
    heavy: set[str] = set()
    for option in ("--help", "--version"):
        trace = subprocess.run(
            [IVSW[0], "-X", "importtime", *IVSW[1:], option], capture_output=True, text=True, check=True
        )
        heavy |= {name for name in ("polars", "scipy", "matplotlib") if f" {name}" in trace.stderr}
    report(
        "`ivsw --help`, `ivsw --version`",
        f"import {', '.join(heavy) or 'none'}",
        "no polars, scipy or matplotlib",
        not heavy,
    )
    sample = [*IVSW, "estimate", ROOT / "sample_data/options.csv", "--config", ROOT / "configs/options.yaml"]
    imports, command = medians(
        9, lambda: execute(IVSW[0], "-c", LIBRARIES, cwd=folder), lambda: execute(*sample, cwd=folder)
    )
    measured = f"{command / imports:.1f} x the imports ({command:.2f} s against {imports:.2f} s)"
    report("`ivsw estimate` on the sample, with figures and report", measured, "at most 3 x", command <= 3 * imports)


def simulate(folder: Path) -> None:
    def study(workers: int) -> None:  # in a new folder each time, so that nothing is resumed
        execute(
            *IVSW, "simulate", "--n", 1600, "--reps", 1000, "--workers", workers, cwd=Path(tempfile.mkdtemp(dir=folder))
        )

    one, two = medians(5, lambda: study(1), lambda: study(2))
    report("`ivsw simulate --n 1600 --reps 1000`, two workers", f"{two:.1f} s", "under 60 s", two < 60)
    report("The same, against one worker", f"{one / two:.2f} x as fast", "at least 1.7 x", one / two >= 1.7)


def whole_command(folder: Path, n: int, peaks: list[float]) -> Callable[[], None]:
    data, spec = exported(folder, n)
    return lambda: peaks.append(execute(*IVSW, "estimate", data, "--config", spec, cwd=folder))


def scaling(folder: Path) -> None:
    peaks: list[float] = []
    small, large = medians(3, whole_command(folder, 10_000, []), whole_command(folder, 100_000, peaks))
    peak = statistics.median(peaks)
    measured = f"{large / small:.1f} x the time ({large:.1f} s against {small:.1f} s); {peak:.2f} GB"
    report(
        "n = 10,000 to 100,000, whole command", measured, "at most 13 x; under 1 GB", large <= 13 * small and peak < 1
    )


def million(folder: Path) -> None:
    peaks: list[float] = []
    (seconds,) = medians(3, whole_command(folder, 1_000_000, peaks))
    peak = statistics.median(peaks)
    report("n = 1,000,000, whole command", f"{seconds:.0f} s; {peak:.2f} GB", "finishes; under 4 GB", peak < 4)


def main() -> None:
    parts = {part.__name__: part for part in (core, startup, simulate, scaling, million)}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"Unknown: {', '.join(unknown)}. Choose from {', '.join(parts)}.")
    print(f"{platform.system()} {platform.machine()}, {available_cores()} cores, Python {platform.python_version()}\n")
    print("| Work | Measured | Target | Met |\n| --- | --- | --- | --- |")
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()

"""Write bundles of small, awkward synthetic trials under one BLAS kernel, and verify them under another.

    python -m benchmarks.kernels [TRIALS] [FOLDER]

It needs an x86 processor with AVX2. The second process also loses NumPy's own vector code.
"""

import os
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import ivsw_cli
from ivsw_cli.bundle.verify import verify
from ivsw_cli.methods.table import COMPARATORS
from ivsw_cli.simulation.generate import generate
from ivsw_cli.simulation.scenario import load_scenario
from ivsw_cli.simulation.trial_file import as_frame

OTHER = {"OPENBLAS_CORETYPE": "Sandybridge", "NPY_DISABLE_CPU_FEATURES": "X86_V3 X86_V4 AVX512_ICL AVX512_SPR"}
DESIGNS = ("multiplicative", "at-progression", "heavy-crossover", "dropout", "other-therapy", "window")


def awkward(number: int) -> tuple[pl.DataFrame, dict[str, Any]]:
    rng = np.random.default_rng([1, number])

    def one(*choices: Any) -> Any:
        return choices[rng.integers(len(choices))]

    scenario = load_scenario(f"oncology-{one(*DESIGNS)}")
    frame = as_frame(generate(scenario, one(24, 40, 60, 100), np.random.SeedSequence(number)))
    if one(False, True):  # whole days, with ties
        frame = frame.with_columns((pl.col("^(start|cutoff|.*time)$") * 30).ceil())
    named = {"covariates": one(["marker"], ["marker", "risk"])}
    timed = named | {"at_progression": one(True, False)}
    weighted = timed | {"after_progression": one(True, True, False), "truncate": one(0, 0, 0.05)}
    analysis = {"primary": "ipcw", "bootstrap": 20, "draws": 50, **one({}, {"strata": "risk"}, {"adjust_for": "risk"})}
    return frame, {
        "spec_version": 2,
        "data": {"synthetic": True},
        "analysis": analysis | {"cross_check": "rpsftm"},
        "comparators": list(COMPARATORS),
        "ipcw": weighted | {"model": one("cox", "cox", "logistic")},
        "msm": weighted,
        "two_stage": named | {"distribution": one("weibull", "log-normal", "log-logistic")},
        "two_stage_g": timed,
        "checks": "full",
    }


def write(folder: Path, trials: int) -> None:
    for number in range(trials):
        (frame, spec), data = awkward(number), folder / f"{number}.csv"
        frame.write_csv(data)
        ivsw_cli.estimate(data, spec).write(folder / str(number), figures=False)


def check(folder: Path, trials: int) -> None:
    verdicts = [verify(folder / str(number), {}) for number in range(trials)]
    for number, verdict in enumerate(verdicts):
        if not verdict.verified:
            print(
                number,
                [x.cause for x in verdict.findings],
                len(verdict.differences),
                *verdict.differences[:3],
                sep="\n  ",
            )
    allowed = Counter(verdict.tolerance for verdict in verdicts if verdict.verified)
    print(f"{allowed.total()} of {trials} verify, by tolerance: {dict(allowed)}. {'; '.join(verdicts[0].software)}")


if __name__ == "__main__":
    trials = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(sys.argv[2] if len(sys.argv) > 2 else scratch)
        if os.environ.items() >= OTHER.items():
            check(folder, trials)
        else:
            write(folder, trials)
            subprocess.run(
                [sys.executable, "-m", __spec__.name, str(trials), folder], env=os.environ | OTHER, check=True
            )

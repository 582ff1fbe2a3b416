"""Run the calibration study, and rewrite the tables in docs/validation.md.

    python -m benchmarks.validation [FOLDER]

It resumes from FOLDER (by default ivsw-validation), and takes about an hour on two cores.
"""

import json
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from docs.markdown import fill

SIZES, REPS = (350, 800, 1600), 2000
CENTRINGS = ("baseline", "risk-set")
SCENARIOS = (
    "paper",
    "paper-as-printed",
    "no-effect",
    "changing-effect",
    "crossover",
    "differential-dropout",
    "weekly-ties",
    "covariate-assignment",
    "direct-effect",
    "switcher-effect",
)
AUTOMATIC = ("paper-as-printed", "no-effect")  # run again under the default, tau: auto
PAGE = Path(__file__).parent.parent / "docs" / "validation.md"
Studies = dict[tuple[str, str], dict[str, Any]]


def study(folder: Path, scenario: str, variant: str) -> dict[str, Any]:
    command = [sys.executable, "-m", "ivsw_cli", "simulate", "--json", "--no-figures", "--reps", str(REPS)]
    command += ["--scenario", scenario, "--out", str(folder / f"{scenario}-{variant}")]
    command += ["--centring", variant.removesuffix("-auto")] + ["--tau", "auto"] * variant.endswith("-auto")
    command += [word for n in SIZES for word in ("--n", str(n))]
    command += ["--comparators"] * ((scenario, variant) == ("crossover", "baseline"))
    print(scenario, variant, file=sys.stderr, flush=True)
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def quantity(summary: dict[str, Any], n: int, name: str) -> dict[str, Any]:
    return next(row for row in summary["summary"] if (row["n"], row["quantity"]) == (n, name))


def rate(summary: dict[str, Any], n: int, name: str) -> str:
    return percent(next(row["rate"] for row in summary["rates"] if (row["n"], row["measure"]) == (n, name)))


def percent(value: float | None) -> str:
    return "" if value is None else f"{100 * value:.1f}"


def fixed(value: float | None) -> str:
    return "" if value is None else f"{value:.3f}"


def performance(row: dict[str, Any]) -> list[str]:
    return [*(fixed(row[key]) for key in ("bias", "median_bias", "empirical_se")), percent(row["coverage"])]


def heading(scenario: str, n: int, centring: str) -> list[Any]:
    """Repeated values are left blank."""
    first = centring == CENTRINGS[0]
    return [f"`{scenario}`" if first and n == SIZES[0] else "", n if first else "", centring]


def calibration(studies: Studies) -> Iterator[list[Any]]:
    estimation = ["Bias", "Median bias", "Spread", "Cover", "B(3) cover", "Band"]
    yield ["Scenario", "n", "Method", *estimation, "No effect", "Std.", "Constant", "Log-rank", "Weak", "Failed"]
    for scenario in SCENARIOS:
        for n in SIZES:
            for centring in CENTRINGS:
                summary = studies[scenario, centring]
                beta, first = quantity(summary, n, "beta"), centring == "baseline"
                names = ("band_coverage", "reject_no_effect", "reject_no_effect_standardised", "reject_constant_effect")
                yield [
                    *heading(scenario, n, centring),
                    *performance(beta),
                    percent(quantity(summary, n, "B(3)")["coverage"]),
                    *(rate(summary, n, name) for name in names),
                    *(rate(summary, n, name) if first else "" for name in ("reject_logrank", "weak_instrument")),
                    beta["failures"],
                ]
            for row in summary["summary"]:
                if row["n"] == n and row["quantity"].startswith("robust"):
                    plain = row["quantity"] == "robust_beta"
                    power = rate(summary, n, "reject_robust") if plain else ""
                    name = "robust" if plain else "robust, corrected"
                    yield ["", "", name, *performance(row), "", "", power, "", "", "", "", row["failures"]]


def paper(studies: Studies) -> Iterator[list[Any]]:
    yield [
        "n",
        "Quantity",
        "Bias",
        "Table 1",
        "Spread",
        "Table 1",
        "Mean se",
        "Table 1",
        "Cover",
        "Table 1",
        "Spread as printed",
    ]
    for row in studies["paper", "baseline"]["summary"]:
        if row["published_bias"] is not None:
            pairs = [fixed(row[p + key]) for key in ("bias", "empirical_se", "mean_se") for p in ("", "published_")]
            printed = quantity(studies["paper-as-printed", "baseline"], row["n"], row["quantity"])["empirical_se"]
            coverage = percent(row["coverage"]), percent(row["published_coverage"])
            yield [row["n"], row["quantity"], *pairs, *coverage, fixed(printed)]


def designs(studies: Studies) -> Iterator[list[Any]]:
    yield ["Scenario", "True beta", "Switch %", "Censored %", "Design"]
    for scenario in SCENARIOS:
        summary, n = studies[scenario, "baseline"], SIZES[-1]
        truth = fixed(quantity(summary, n, "beta")["truth"])
        observed = rate(summary, n, "switching"), rate(summary, n, "censoring")
        yield [f"`{scenario}`", truth, *observed, summary["scenario"]["description"]]


def comparators(studies: Studies) -> Iterator[list[Any]]:
    yield ["Method", "n", "True log HR", "Bias", "Median bias", "Spread", "Cover", "Failed"]
    rows = [row for row in studies["crossover", "baseline"]["summary"] if row["quantity"].startswith("log_hr_")]
    for row in sorted(rows, key=lambda row: [other["quantity"] for other in rows].index(row["quantity"])):
        yield [
            row["quantity"].removeprefix("log_hr_"),
            row["n"],
            fixed(row["truth"]),
            *performance(row),
            row["failures"],
        ]


def automatic(studies: Studies) -> Iterator[list[Any]]:
    estimation = ["Bias", "Median bias", "Spread", "Cover", "Band"]
    yield ["Scenario", "n", "Method", *estimation, "No effect", "Constant", "Unstable", "Failed"]
    names = ("band_coverage", "reject_no_effect", "reject_constant_effect", "unstable_denominator")
    for scenario in AUTOMATIC:
        for n in SIZES:
            for centring in CENTRINGS:
                summary = studies[scenario, f"{centring}-auto"]
                beta, rates = quantity(summary, n, "beta"), [rate(summary, n, name) for name in names]
                yield [*heading(scenario, n, centring), *performance(beta), *rates, beta["failures"]]
            robust, power = quantity(summary, n, "robust_beta"), rate(summary, n, "reject_robust")
            yield ["", "", "robust", *performance(robust), "", power, "", "", robust["failures"]]


def main() -> None:
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "ivsw-validation")
    studies = {(s, c): study(folder, s, c) for s in SCENARIOS for c in CENTRINGS}
    studies |= {(s, f"{c}-auto"): study(folder, s, f"{c}-auto") for s in AUTOMATIC for c in CENTRINGS}
    tables = (designs, paper, calibration, automatic, comparators)
    page = fill(PAGE.read_text(encoding="utf-8"), {table.__name__: list(table(studies)) for table in tables})
    PAGE.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()

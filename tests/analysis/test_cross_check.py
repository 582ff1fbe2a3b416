"""The cross-check, and the tipping point of two-stage estimation."""

import math

import numpy as np
import polars as pl
import pytest
from scipy import stats

import ivsw_cli
from ivsw_cli.analysis.pipeline import context_for
from ivsw_cli.analysis.request import load_with_spec
from ivsw_cli.analysis.tipping import _tipping_point
from ivsw_cli.errors import SpecError
from ivsw_cli.methods.table import load_spec
from ivsw_cli.numerics.resampling import Resampling
from ivsw_cli.results.estimates import Interval
from ivsw_cli.simulation.replicate import run_replicate
from ivsw_cli.simulation.scenario import Scenario, load_scenario
from ivsw_cli.simulation.trial_file import as_frame
from ivsw_cli.spec.alternatives import merged
from tests.support import VERSION_2, codes, fit_comparators, simulated

MARKER = {"covariates": ["marker"]}
BASE = {
    **VERSION_2,
    "analysis": {
        "primary": "rpsftm",
        "cross_check": "two-stage",
        "bootstrap": 20,
        "draws": 20,
        "restricted_mean_until": 9,
    },
    "comparators": [],
    "two_stage": MARKER,
    "ipcw": MARKER | {"after_progression": True, "at_progression": True},
}
FRAME = as_frame(simulated("oncology-multiplicative", 250))


def run(frame=FRAME, top=None, **analysis):
    return ivsw_cli.estimate(frame, merged(BASE | (top or {}), {"analysis": analysis})).to_dict()


@pytest.mark.parametrize("sites", [1, 50])
def test_the_difference_is_from_paired_replicates_and_either_holds_both(sites):
    """With many small strata, two-stage estimation has other resamples for its own interval."""
    frame, strata = FRAME.with_columns(site=pl.col("id") % sites), {"strata": "site", "strata_terms": "crossed"}
    top = {"dropout": {"covariates": []}}
    results, loaded = run(frame, top, **strata), load_with_spec(frame, merged(BASE | top, {"analysis": strata}))
    trial, pair = loaded.trial, ["rpsftm", "two-stage"]
    counts = Resampling.of(trial.stratum, trial.arm, for_ratio=False).counts(1, range(20))
    drawn = [x.fit.replicate(counts) for x in fit_comparators(trial, pair, context_for(trial, loaded.spec)).values()]
    gaps = (drawn[0].log_ratio - drawn[1].log_ratio)[~drawn[0].failed & ~drawn[1].failed]
    first, second = (results["comparators"][name] for name in pair)
    gap, t, sd = math.log(first["hazard_ratio"] / second["hazard_ratio"]), stats.t(len(gaps) - 1), gaps.std(ddof=1)
    found = results["cross_check"]["hazard_ratio"]
    expected = [gap, *(gap + sd * t.ppf([0.025, 0.975])), 2 * t.sf(abs(gap) / sd)]
    assert list(found["difference"].values()) == pytest.approx(expected)
    assert found["either"] == {
        "lower": min(first["lower"], second["lower"]),
        "upper": max(first["upper"], second["upper"]),
    }
    assert ("methods_disagree" in codes(results)) == (expected[-1] < 0.05)


def test_the_scsms_linearisation_is_the_derivative_of_its_time_gained():
    """Also where censoring reorders the subjects, and a stratum with one arm is left out."""
    frame = as_frame(simulated("oncology-other-therapy", 200))
    frame = frame.with_columns(site=(pl.col("arm") == 1) & (pl.col("id") < 20), w=pl.lit(1.0))
    spec = {**VERSION_2, "data": {"columns": {"weight": "w"}}, "other_therapy": {"strategy": "censor"}}
    spec |= {"analysis": {"strata": "site", "tau": 6, "draws": 20}, "dropout": {"covariates": []}}

    def fit(frame):
        loaded = load_with_spec(frame, spec)
        return loaded.ids, fit_comparators(loaded.trial, ["scsm"], context_for(loaded.trial, loaded.spec))[
            "scsm"
        ].fit.survival

    ids, found = fit(frame)
    g = np.random.default_rng(0).normal(size=201)
    moved = (
        fit(frame.with_columns(w=np.exp(h * g[frame["id"]])))[1].means(5).difference.estimate for h in (1e-5, -1e-5)
    )
    assert found.influence(5) @ g[ids.cast(int)] == pytest.approx(np.subtract(*moved) / 2e-5, rel=1e-4)


def test_without_a_bootstrap_there_is_the_interval_alone_and_a_lacking_scale_is_null():
    found = run(primary="ipcw", cross_check="structural-hr", bootstrap=0)["cross_check"]
    assert found["hazard_ratio"]["either"]["lower"] > 0 and found["hazard_ratio"]["difference"]["p_value"] is None
    assert found["restricted_mean"]["either"] == {"lower": None, "upper": None}
    found = run(primary="ipcw", cross_check="scsm", restricted_mean_until=4)["cross_check"]
    assert found["hazard_ratio"] is None and 0 < found["restricted_mean"]["difference"]["p_value"] < 1


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"analysis": {"cross_check": "ipe"}}, "is randomisation-based"),
        ({"analysis": {"cross_check": "itt"}}, "choose a method"),
        ({"analysis": {"primary": "scsm-robust"}}, "needs analysis.primary"),
        ({"other_therapy": {"strategy": "censor", "methods": "two-stage"}}, "different estimands"),
        ({"analysis": {"cross_check": "msm"}, "msm": {"stabilise": "risk"}}, "conditional on risk"),
        ({"analysis": {"primary": "structural-hr", "tau": 5}}, "stops at analysis.tau"),
        ({"sensitivity": {"switch_benefit": "auto"}}, "switch_benefit needs"),
    ],
)
def test_what_cannot_be_checked_is_refused(keys, said):
    with pytest.raises(SpecError, match=said):
        load_spec(merged(BASE, keys))


def test_a_simulation_scores_the_interval_and_the_test():
    content = load_scenario("oncology-unmeasured").model_dump(mode="json", exclude_unset=True)
    analysis = {"primary": "rpsftm", "cross_check": "ipcw", "bootstrap": 10, "draws": 20}
    record = run_replicate(Scenario.model_validate(merged(content, {"analysis": analysis, "comparators": []})), 200, 0)
    assert record["log_hr_either.upper"] == max(record[f"log_hr_{x}.upper"] for x in ("rpsftm", "ipcw"))
    assert record["p.cross_check"] == record["log_hr_either.p"] > 0


def test_the_benefit_of_switching_runs_from_intention_to_treat_to_the_estimate():
    frame = as_frame(simulated("oncology-multiplicative", 400))  # where intention to treat shows no effect

    def varied(shares):
        results = run(
            frame, top={"sensitivity": {"switch_benefit": shares}}, primary="two-stage", cross_check=None, bootstrap=60
        )
        return results, results["primary"]["sensitivity"]["switch_benefit"]

    results, found = varied("auto")
    ratios = [row["effect"]["estimate"] for row in found["rows"]]
    assert [ratios[0], ratios[-1]] == [results["intention_to_treat"]["hazard_ratio"], results["primary"]["estimate"]]
    point = found["tipping_point"]
    below, at, _ = (row["effect"]["upper"] for row in varied([point - 0.01, point])[1]["rows"])
    assert at < 1 <= below and f"At least {point:.0%}" in found["sentence"]


@pytest.mark.parametrize(
    ("includes", "point", "said"),
    [
        (lambda share: share < 0.335, 0.34, "At least 34%"),
        (lambda share: 0.455 < share < 0.495, 0.5, "not a sharp one"),
        (lambda share: share > 0.9, None, "at other multiples"),
    ],
)
def test_a_limit_that_crosses_twice_is_said_to(includes, point, said):
    found = _tipping_point(lambda x: Interval(0.7, 0.5, 1.01 if includes(x) else 0.99), (0, 0.5, 1), Interval())
    assert found[0] == point and said in found[1]

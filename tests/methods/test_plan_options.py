"""What an analysis plan may prescribe: the peers' options, and the kind of interval."""

import math

import numpy as np
import polars as pl
import pytest
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit

import ivsw_cli
from ivsw_cli.analysis.pipeline import context_for
from ivsw_cli.analysis.request import load_with_spec
from ivsw_cli.errors import SpecError
from ivsw_cli.methods.table import COMPARATORS, load_spec
from ivsw_cli.numerics.resampling import Resampling
from ivsw_cli.simulation.scenario import VISIT_COLUMNS
from ivsw_cli.survival.logistic import LogisticModel
from tests.support import DATA, REFERENCE, VERSION_2, codes, fit_comparators, read_json, records, simulated

VISITS = pl.read_csv(REFERENCE / "visits.csv", infer_schema_length=None).join(
    pl.read_csv(REFERENCE / "visits.strata.csv"), on="id"
)
WEIGHTED = {"covariates": ["risk", "marker"], "stabilise": "risk", "model": "logistic"}
STAGED, STRATA = {"covariates": ["risk", "marker"], "offset": 1}, {"strata": ["region", "stage"]}
FAULT = DATA / "faults" / "fits" / "itt-p-interval"


@pytest.mark.parametrize(
    ("key", "options", "analysis"),
    [
        ("ipcw_breslow", WEIGHTED | {"model": "cox"}, {"ties": "breslow"}),
        *((f"ipcw_spline_{k}", WEIGHTED | {"spline_terms": k}, {}) for k in (0, 1, 5)),
        ("ipcw_firth", WEIGHTED | {"firth": True}, {}),
        *((f"ipcw_strata_{x}", WEIGHTED, STRATA | {"strata_terms": x}) for x in ("main", "crossed")),
        *((f"two_stage_strata_{x}", STAGED, STRATA | {"strata_terms": x}) for x in ("main", "crossed")),
        *((f"rpsftm_{test.replace('-', '')}", {"test": test}, {}) for test in ("log-rank", "cox", "weibull")),
    ],
)
def test_trtswitch_with_its_options(key, options, analysis):
    name = next(name for name in ("ipcw", "two-stage", "rpsftm") if key.startswith(name.replace("-", "_")))
    keys = {"comparators": name, name.replace("-", "_"): options, "analysis": {"adjust_for": "risk", **analysis}}
    found = records(load_with_spec(VISITS, keys).trial, **keys)[name]
    expected = read_json(REFERENCE / "visits.options.trtswitch.json")[key]
    if name == "rpsftm":  # its root is a jump, and either side is right
        sides = found["hazard_ratio"], found["hazard_ratio_other_side"]
        found["hazard_ratio"] = min(sides, key=lambda side: abs(side - expected["hazard_ratio"]))
    assert {k: found[k] for k in expected} == pytest.approx(expected, abs=1e-5)


def test_firths_fit_maximises_the_penalised_likelihood_even_under_separation():
    rng = np.random.default_rng(0)
    x, extra, weight = rng.normal(size=(60, 2)), rng.normal(size=(60, 1)), rng.uniform(0.5, 2, 60)
    x[:, 1] = np.arange(60) < 8
    y = (rng.random(60) < expit(x[:, 0])) & (x[:, 1] == 0)

    def literal(X):
        def loss(beta):
            p = expit(X @ beta)
            penalty = np.linalg.slogdet((X.T * weight * p * (1 - p)) @ X)[1] / 2
            return -weight @ np.log(np.where(y, p, 1 - p)) - penalty

        beta = minimize(loss, np.zeros(X.shape[1]), tol=1e-10).x
        p = expit(X @ beta)
        variance = np.linalg.inv((X.T * weight * p * (1 - p)) @ X)
        return beta, np.sqrt(np.diag(variance)), np.linalg.norm(weight * (y - p) * (X @ variance[-1]))

    model, design = LogisticModel(x, y, weight, firth=True), np.column_stack((np.ones(60), x))
    beta, se, _ = literal(design)
    assert [*model.coefficients.estimate, *model.coefficients.se] == pytest.approx([*beta[1:], *se[1:]], abs=1e-4)
    assert LogisticModel(x, y, weight).coefficients.undetermined[1] and not model.coefficients.undetermined.any()
    beta, _, clustered = literal(np.column_stack((design, extra)))
    assert model.added_term_z(extra, weight, np.arange(60))[0] == pytest.approx(beta[-1] / clustered, abs=1e-4)


def test_a_models_test_gives_the_p_value_that_is_kept():
    keys = {"comparators": ["itt", "rpsftm"], "rpsftm": {"test": "cox"}, "analysis": {"adjust_for": "risk"}}
    found = records(load_with_spec(VISITS, keys).trial, **keys)
    assert found["rpsftm"]["p_value"] == pytest.approx(found["itt"]["p_value"])


def test_every_hazard_ratio_can_take_its_interval_from_the_replicates():
    spec = {**VERSION_2, "comparators": list(COMPARATORS), "analysis": {"bootstrap": 8, "draws": 20}}
    for method in COMPARATORS.values():
        own = {"covariates": ["marker"]} if "covariates" in method.options.model_fields else {}
        spec[method.section] = own | {"interval": "bootstrap"}
    frame = VISITS.filter(pl.col("id") < "V150")
    results, loaded = ivsw_cli.estimate(frame, spec).to_dict(), load_with_spec(frame, spec)
    trial = loaded.trial
    counts = Resampling.of(trial.stratum, trial.arm).counts(1, range(8))
    for name, entry in fit_comparators(trial, COMPARATORS, context_for(trial, loaded.spec)).items():
        found, drawn = results["comparators"][name], entry.fit.replicate(counts)
        logs = drawn.log_ratio[~drawn.failed]
        t, sd, log = stats.t(len(logs) - 1), logs.std(ddof=1), math.log(found["hazard_ratio"])
        assert [found["lower"], found["upper"]] == pytest.approx(np.exp(log + sd * t.ppf([0.025, 0.975]))), name
        assert found["p_value"] == pytest.approx(2 * t.sf(abs(log) / sd))
        if name == "ipe":
            assert found["psi_upper"] - found["psi"] == pytest.approx(t.ppf(0.975) * drawn.psi.std(ddof=1))


@pytest.mark.parametrize(
    ("changes", "warned"),
    [({}, True), ({"analysis": {"bootstrap": 0}}, True), ({"rpsftm": {"interval": "bootstrap"}}, False)],
)
def test_an_interval_that_collapses_is_warned_of(changes, warned):
    spec = {"comparators": "rpsftm", **changes}
    spec["analysis"] = {"adjust_for": "x", "bootstrap": 100, "draws": 20, **changes.get("analysis", {})}
    results = ivsw_cli.estimate(FAULT / "data.csv", spec).to_dict()
    found = results["comparators"]["rpsftm"]
    assert ("interval_unreliable" in codes(results)) == warned == (found["lower"] > 0.8)  # the truth


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"ipcw": {"firth": True}}, "ipcw.firth"),
        ({"ipcw": {"spline_terms": 2}}, "ipcw.spline_terms"),
        ({"two_stage": {"switch_within": 3}}, "two_stage.switch_within"),
        ({"analysis": {"strata_terms": "main"}}, "analysis.strata_terms"),
        ({"comparators": "ipe", "ipe": {"interval": "bootstrap"}}, "ipe.interval"),
        ({"dropout": {"methods": ["ipcw"]}}, "dropout.methods"),
        ({"dropout": {"methods": ["two-stage"], "covariates": "x"}}, "'two-stage'"),
        ({"other_therapy": {"methods": ["ipcw"]}}, "other_therapy.methods"),
        ({"other_therapy": {"strategy": "censor", "methods": ["rpsftm"]}}, "'rpsftm'"),
        ({"other_therapy": {"strategy": "censor", "methods": "msm", "covariates": "x"}}, "other_therapy.covariates"),
    ],
)
def test_an_option_that_cannot_apply_is_refused_by_name(keys, named):
    with pytest.raises(SpecError, match=named):
        load_spec(keys)


MARKER = {"covariates": ["marker"], "switch_within": 3}


@pytest.mark.parametrize(
    ("name", "options", "allowed"),
    [
        ("rpsftm", {"test": "cox"}, 0.004),
        ("rpsftm", {"test": "weibull"}, 0.004),
        ("ipcw", MARKER, 1e-3),
        ("msm", MARKER | {"firth": True, "spline_terms": 1}, 1e-3),
        ("two-stage-g", MARKER | {"firth": True, "spline_terms": 0}, 0.04),
    ],
)
def test_a_replicate_honours_the_options(name, options, allowed):
    keys = {"analysis": {"ties": "breslow", "adjust_for": "risk"}, name.replace("-", "_"): options}
    spec = load_spec({**keys, "comparators": [name]})
    trial = simulated("oncology-window", 250).trial(spec.analysis, VISIT_COLUMNS)
    counts = np.random.default_rng(0).multinomial(trial.n, np.full(trial.n, 1 / trial.n), 2).T
    drawn = fit_comparators(trial, [name], context_for(trial, spec))[name].fit.replicate(counts.astype(float))
    for r, column in enumerate(counts.T):
        alone = records(trial.take(np.repeat(np.arange(trial.n), column)), comparators=[name], **keys)[name]
        # Where the equation jumps, so does the ratio, and only psi can be close.
        found, literal = (
            (drawn.psi[r], alone["psi"]) if "psi" in alone else (drawn.log_ratio[r], math.log(alone["hazard_ratio"]))
        )
        assert found == pytest.approx(literal, abs=allowed)

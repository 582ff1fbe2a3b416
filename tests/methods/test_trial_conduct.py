"""How the trial ran: a window for switching, other therapies and dropout, in the methods that model switching."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import yaml
from polars import col as c
from scipy.optimize import minimize
from scipy.special import expit

import ivsw_cli
from ivsw_cli.analysis.pipeline import context_for
from ivsw_cli.analysis.request import load_with_spec
from ivsw_cli.errors import DataError
from ivsw_cli.methods.table import load_spec
from ivsw_cli.results.cautions import split_warnings_and_advice
from ivsw_cli.simulation.scenario import VISIT_COLUMNS
from ivsw_cli.simulation.trial_file import as_frame
from tests.support import VERSION_2, codes, fit_comparators, simulated

MODELLED = ["ipcw", "msm", "two-stage", "two-stage-g"]
MARKER = {"covariates": ["marker"]}
SECTIONS = {name.replace("-", "_"): MARKER for name in MODELLED}
WINDOW = as_frame(simulated("oncology-window", 400))


def fits(frame, **keys):
    loaded = load_with_spec(frame, keys)
    entries = fit_comparators(loaded.trial, loaded.spec.comparators, context_for(loaded.trial, loaded.spec))
    return {name: entry.fit for name, entry in entries.items()}


def raised(frame, name, checks="full", **options):
    fit = fits(frame, comparators=name, checks=checks, **{name.replace("-", "_"): MARKER | options})[name]
    return {caution.code for caution in split_warnings_and_advice(fit.cautions, load_spec({"checks": checks})).warnings}


def test_only_decisions_inside_the_window_enter_the_model():
    wait, last = c("time") - c("progression_time"), c("time") == c("time").max().over("id")
    open_ = pl.when(c("switch_time").is_null()).then(~last).otherwise(c("start") < c("switch_time"))
    rows = WINDOW.filter(c("arm") == 0, open_, wait.is_between(0, 3))
    x, y = rows["marker"].to_numpy(), (rows["time"] == rows["switch_time"]).fill_null(False).to_numpy()
    literal = minimize(lambda b: -np.log(expit((b[0] + b[1] * x) * (2 * y - 1))).sum(), [0, 0], tol=1e-9).x
    options = MARKER | {"switch_within": 3, "spline_terms": 0}
    for fit in fits(WINDOW, comparators=["msm", "two-stage-g"], msm=options, two_stage_g=options).values():
        assert fit.record.models[0].terms[0].coefficient == pytest.approx(literal[1], abs=1e-5)


@pytest.mark.parametrize("model", ["cox", "logistic"])
def test_a_window_shorter_than_a_row_gives_each_non_switcher_the_same_chance(model):
    """Those who switch do so a moment after progression. With no covariate, the weights make up for their share."""
    frame = as_frame(simulated("oncology-at-progression", 300))
    frame = frame.filter(c("time").max().over("id") > c("progression_time").fill_null(0) + 0.02)
    frame = frame.with_columns(c("switch_time") + 0.01)
    options = {"switch_within": 0.02, "model": model} | (
        {"at_progression": True, "spline_terms": 0} if model == "logistic" else {}
    )
    rows = fits(frame, comparators="ipcw", ipcw=options)["ipcw"].rows.sample
    late = ~rows.group & (rows.start < 12) & (rows.stop >= 12)
    share = frame.filter(c("arm") == 0, c("progression_time").is_not_null()).unique("id")["switch_time"].null_count()
    share /= frame.filter(c("arm") == 0, c("progression_time").is_not_null())["id"].n_unique()
    spread = rows.weight[late].max() / rows.weight[late].min()  # the progressed against the rest
    assert spread == pytest.approx(1 / share, rel=1e-4) if model == "logistic" else 1.2 < spread < 2 / share


def test_a_switch_outside_the_window_is_refused_with_its_count():
    late = WINDOW.filter(c("switch_time") - c("progression_time") > 2)["id"].n_unique()
    with pytest.raises(DataError, match=f"msm.switch_within is 2, but {late} switches .* longest time .* switch is 3,"):
        fits(WINDOW, comparators="msm", msm={"switch_within": 2})
    with pytest.raises(DataError, match="all follow-up ends by"):
        fits(WINDOW, comparators="msm", msm={"switch_within": 91})


def test_rounding_does_not_decide_on_which_side_of_a_tie_the_window_closes():
    frame = WINDOW.with_columns(switch_time=c("switch_time").clip(upper_bound=c("progression_time") + 2))
    found = [
        fits(frame, comparators="ipcw", ipcw=MARKER | {"switch_within": window})["ipcw"].record.hazard_ratio
        for window in (2, 2 - 1e-12, 2 + 1e-12)
    ]
    assert found[1:] == pytest.approx(found[:1] * 2, rel=1e-9)


@pytest.mark.parametrize("name", ["ipcw", "msm", "two-stage-g"])
def test_a_window_that_the_spec_leaves_out_is_warned_of(name):
    after = {} if name == "two-stage-g" else {"after_progression": True}
    open_ended = as_frame(simulated("oncology-window", 400, crossover={"at_progression": 0.2, "later": 0.2}))
    cases = (
        raised(WINDOW, name, **after),
        raised(WINDOW, name, "extended", **after),
        raised(WINDOW, name, switch_within=3),
        raised(open_ended, name, **after),
        raised(WINDOW, name, switch_within=30),
    )
    assert ["switching_window" in found for found in cases] == [True, False, False, False, True]


@pytest.mark.parametrize("name", ["ipcw", "msm"])
def test_a_model_that_ignores_progression_is_warned_of(name):
    early = WINDOW.with_columns(progression_time=pl.when(c("id") % 2 == 0).then("progression_time"))
    cases = (
        raised(WINDOW, name),
        raised(WINDOW, name, "extended"),
        raised(WINDOW, name, after_progression=True),
        raised(WINDOW.drop("progression_time"), name),
        raised(early, name),
    )
    assert ["switching_ignores_progression" in found for found in cases] == [True, False, False, False, False]


def test_another_therapy_is_a_switch_like_any_other():
    frame = as_frame(simulated("oncology-other-therapy", 300))
    asked = {"other_therapy": {"strategy": "censor", "methods": MODELLED}}
    merged = frame.with_columns(switch_time=pl.min_horizontal("switch_time", "other_therapy_time"))
    found, alone, plain = (
        fits(own, comparators=MODELLED, **SECTIONS, **keys) for own, keys in ((frame, asked), (merged, {}), (frame, {}))
    )
    first = frame.filter(c("arm") == 0, c("other_therapy_time") < c("switch_time").fill_null(np.inf))["id"].n_unique()
    for name in MODELLED:
        assert found[name].record.tested == alone[name].record.tested != plain[name].record.tested
        assert found[name].record.switching.control.to_other_therapy == first


@pytest.mark.parametrize("name", ["ipcw", "msm"])
def test_the_weights_are_multiplied_by_those_for_dropout_in_replicates_too(name):
    keys = {"comparators": [name], name: MARKER | {"truncate": 0.02} | ({"spline_terms": 1} if name == "msm" else {})}
    asked = keys | {"dropout": {"covariates": ["risk"], "methods": [name]}}
    spec = load_spec(asked)
    trial = simulated("oncology-dropout", 300).trial(spec.analysis, VISIT_COLUMNS)
    context = context_for(trial, spec)
    fit, plain = (fit_comparators(trial, [name], x)[name].fit for x in (context, context_for(trial, load_spec(keys))))
    steps, cut = context.weights.of(name).trial.weight_steps, [x.rows.with_all_pieces().sample for x in (fit, plain)]
    for time in np.quantile(trial.time[trial.event], (0.3, 0.8), method="lower"):
        both, alone = (x.take((x.start < time) & (time <= x.stop)) for x in cut)
        factor = steps.factor[alone.subject, np.searchsorted(steps.cuts, time)]
        assert both.weight == pytest.approx(alone.weight * factor) and np.ptp(factor) > 0.1
    counts = np.random.default_rng(0).multinomial(trial.n, np.full(trial.n, 1 / trial.n))
    drawn = trial.take(np.repeat(np.arange(trial.n), counts))
    again, kept = context_for(drawn, spec), context.weights.of(name)
    own = again.weights.of(name)  # a replicate keeps the data's own steps
    own._step_start, own._step_middle = kept._step_start, kept._step_middle
    own.trial = replace(drawn, weight_steps=replace(steps, factor=own.factors(None)[:, :, 0]))
    literal = np.log(fit_comparators(drawn, [name], again)[name].fit.record.hazard_ratio)
    assert fit.replicate(counts[:, None].astype(float)).log_ratio[0] == pytest.approx(literal, abs=1e-3)


def test_a_method_that_answers_another_question_is_marked_and_warned_of(tmp_path):
    frame = as_frame(simulated("oncology-other-therapy", 200))
    spec = {**VERSION_2, "ipcw": MARKER, "msm": MARKER, "comparators": ["ipcw", "msm"], "checks": "full"}
    spec |= {"analysis": {"primary": "msm", "bootstrap": 0, "draws": 20}}
    result = ivsw_cli.estimate(frame, spec | {"other_therapy": {"strategy": "censor", "methods": ["scsm", "ipcw"]}})
    results, page = result.to_dict(), (result.write(tmp_path / "b", False) / "report.html").read_text("utf-8")
    marked = [name for name, found in results["comparison"]["methods"].items() if found.get("ignores")]
    assert marked == ["itt", "msm"] and "estimand_differs" in codes(results)
    for table in ("comparison", "comparators"):
        assert "msm" in set(result.tables[table].filter(c("ignores") == "other_therapy")["method"]) <= set(marked)
    assert page.count("Marginal structural model \u2021") == 2 and "IPCW \u2021" not in page
    own = re.findall(r"<caption>(.*?)</caption>", page, re.S)
    assert all(("\u2021" in x) == ("IPCW" not in x) for x in own if re.search("IPCW:|Marginal structural model:", x))
    assert "to another therapy." in page and "treat its start as a switch: IPCW. The primary method is not one" in page


@pytest.mark.parametrize(("slope", "warned"), [(3, True), (0, False)])
def test_default_weights_for_dropout_set_the_question_only_if_dropout_is_predictable(slope, warned):
    frame = as_frame(simulated("oncology-dropout", 300, dropout={"experimental": slope}))
    analysis = {"primary": "censor-at-switch", "strata": "risk", "bootstrap": 0, "draws": 20}
    results = ivsw_cli.estimate(
        frame, {**VERSION_2, "checks": "full", "comparators": [], "analysis": analysis}
    ).to_dict()
    assert results["censoring_weights"]["weights"] and ("estimand_differs" in codes(results)) == warned


def test_an_export_says_what_it_ignores_and_idle_settings_are_named(ivsw):
    as_frame(simulated("oncology-other-therapy", 200)).with_columns(switch_time=None).write_csv("trial.csv")
    spec = {**VERSION_2, **SECTIONS, "checks": "full", "comparators": "msm", "analysis": {"bootstrap": 0}}
    Path("spec.yaml").write_text(yaml.safe_dump(spec | {"other_therapy": {"strategy": "censor", "methods": "msm"}}))
    done = ivsw("export", "trial.csv", "-c", "spec.yaml", "--method", "ipcw", "--strict")
    assert done.code == 3 and "estimand_differs" in done.err
    assert set(pl.read_csv("ivsw-export/curves.csv")["ignores"]) == {"other_therapy"}
    said = ivsw("check", "trial.csv", "-c", "spec.yaml").text
    assert "reads them: ipcw; two_stage; two_stage_g." in said and "no_switching" not in said

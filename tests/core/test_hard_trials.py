"""Heavy switching, unequal dropout and degenerate trials: plain warnings, and no NaN or overflow."""

import json
import os
import re

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jsonschema import Draft202012Validator

import ivsw_cli
from ivsw_cli.numerics.inversion import invert
from ivsw_cli.output.bundle import number_files
from ivsw_cli.output.figures.catalogue import draw_all
from ivsw_cli.output.manifest import versions
from ivsw_cli.output.report import render_report
from ivsw_cli.output.schemas import json_schema
from ivsw_cli.progress import silent
from ivsw_cli.scsm import recursion
from ivsw_cli.simulation.generate import generate
from ivsw_cli.simulation.scenario import load_scenario
from ivsw_cli.spec import load_spec
from tests.support import REFERENCE, codes, run, small_frame

EXAMPLES = int(os.environ.get("IVSW_EXAMPLES", "120"))
SCHEMA = Draft202012Validator(json_schema("results"))
SOFTWARE = versions()
EVERYTHING = {
    "comparators": ["itt", "exclude-switchers", "censor-at-switch", "as-treated", "rpsftm"],
    "rpsftm": {"recensor": False},
    "sensitivity": {"direct_effect": "auto", "switcher_effect": [0], "tau": "auto"},
}


def simulated(name, n):
    subjects = generate(load_scenario(name), n, np.random.SeedSequence(1))
    return pl.DataFrame({name: getattr(subjects, name) for name in ("time", "event", "arm", "switch_time")})


def test_auto_stops_before_the_instrument_fades_and_a_given_tau_warns():
    frame = simulated("paper-as-printed", 800)
    auto, forced = run(frame), run(frame, tau=4).to_dict()
    strength = auto.tables["instrument_strength"]
    supported = (pl.col("gap") > 0) & (pl.col("f").fill_null(10) >= 10) & (pl.min_horizontal("^at_risk.*$") >= 10)
    assert strength.select(supported.fill_null(False)).to_series().to_list() == strength["supported"].to_list()
    assert auto.to_dict()["tau"] == strength["time"][strength["supported"].arg_min() - 1] < 4
    assert "weak_instrument" not in codes(auto.to_dict())
    assert (forced["tau"], codes(forced)[0]) == (4, "weak_instrument")


def test_no_supported_time_is_explained():
    with pytest.raises(ivsw_cli.IvswError, match=r"one arm has 4 at risk.*intention-to-treat"):
        run(small_frame())


def test_identical_treatment_in_both_arms_gives_no_number():
    with pytest.raises(ivsw_cli.IvswError, match="never differ"):
        run(small_frame(switch_time=[1] * 4 + [None] * 4), tau=9)


def test_unequal_dropout_warns_under_the_papers_centring_only():
    frame = simulated("differential-dropout", 800)
    (warning,) = [w for w in run(frame).to_dict()["warnings"] if w["code"] == "censoring_differs_by_arm"]
    assert "risk-set" in warning["message"]
    assert "censoring_differs_by_arm" not in codes(run(frame, centring="risk-set").to_dict())
    assert "censoring_differs_by_arm" not in codes(run(simulated("paper", 800)).to_dict())


def test_the_papers_denominator_can_vanish_while_the_gap_is_wide():
    """At time 2, 13 of 13 experimental and 12 of 40 control patients are treated: a gap of 0.7."""
    frame = pl.DataFrame(
        {
            "time": [1] * 27 + [3] * 13 + [3] * 39 + [2],
            "event": [0] * 79 + [1],
            "arm": [1] * 40 + [0] * 40,
            "switch_time": [None] * 40 + [1] * 12 + [None] * 28,
        }
    )
    paper, centred = run(frame), run(frame, centring="risk-set")
    assert paper.curve["supported"].all()
    assert paper.curve["estimate"].to_list() == pytest.approx([(-1 / 2) / (13 / 2 - 12 / 2)])
    assert centred.curve["estimate"].to_list() == pytest.approx([(-1 / 40) / 0.7])
    assert "unstable_denominator" in set(codes(paper.to_dict())) - set(codes(centred.to_dict()))


def test_a_runaway_curve_is_cut_and_gives_no_summary(monkeypatch):
    whole = run(REFERENCE / "two_way.csv", tau=2).curve
    monkeypatch.setattr(recursion, "LARGEST_EXPONENT", 0.1)
    result = run(REFERENCE / "two_way.csv", tau=2)
    results = result.to_dict()
    assert results["curve"]["diverged_at"] == whole.filter(pl.col("estimate").abs() > 0.1)["time"][0]
    assert result.curve["estimate"].to_list() == pytest.approx(whole["estimate"][: len(result.curve)].to_list())
    assert results["constant_effect"]["estimate"] is results["tests"]["no_effect"]["p_value"] is None
    assert results["robust_constant_effect"]["estimate"] == pytest.approx(0.1773732)
    assert "curve_diverged" in codes(results)
    assert "effect" in draw_all(result, silent)


def test_times_outside_the_curve():
    results = run(REFERENCE / "two_way.csv", tau=2, times=[0.001, 5]).to_dict()
    assert [point["estimate"] for point in results["curve"]["at"]][::2] == [0, None]
    assert "times_beyond_tau" in codes(results)
    assert "tau_beyond_follow_up" in codes(run(small_frame(), tau=99).to_dict())
    with pytest.raises(ivsw_cli.IvswError, match="No event happens by tau"):
        run(small_frame(), tau=1)


@pytest.mark.parametrize(
    ("z", "roots", "pieces", "shape"),
    [
        (lambda x: 1 - x, [1], [-1, 3], "closed"),
        (lambda x: -np.tanh(x) + 1.5, [], [np.arctanh(-0.5), None], "open"),
        (lambda x: x * x - 4, [-2, 2], [-(6**0.5), -(2**0.5), 2**0.5, 6**0.5], "broken"),
        (lambda x: 3.0, [], [], "empty"),
    ],
)
def test_inversion_reports_what_it_finds(z, roots, pieces, shape):
    found = invert(z, np.linspace(-5, 5, 41), 2)
    assert list(found.roots) == pytest.approx(roots)
    assert [edge for piece in found.pieces for edge in piece] == pytest.approx(pieces)
    assert (found.shape, found.estimate is None) == (shape, len(roots) != 1)


def test_long_tails_give_no_spurious_roots():
    """Over all follow-up, a few subjects come to carry exp(beta A), and z drifts back towards zero."""
    scenario = load_scenario("no-effect")
    for seed in range(15):
        subjects = generate(scenario, 350, np.random.SeedSequence(seed))
        frame = pl.DataFrame({name: getattr(subjects, name) for name in ("time", "event", "arm", "switch_time")})
        robust = run(frame).to_dict()["robust_constant_effect"]
        assert (len(robust["roots"]), robust["interval"]) == (1, "closed")


@st.composite
def awkward_analyses(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    n, scale = draw(st.sampled_from([2, 3, 5, 12, 40, 90])), draw(st.sampled_from([1e-6, 1, 1e6]))
    time = rng.exponential(1, n) ** draw(st.sampled_from([1, 4]))
    time = draw(st.sampled_from([time, np.ceil(2 * time), np.ones(n)]))
    arm = rng.random(n) < draw(st.sampled_from([0.05, 0.5, 0.95]))
    switches = rng.random(n) < np.where(arm, *(draw(st.sampled_from([0, 0.3, 1])) for _ in range(2)))
    frame = pl.DataFrame(
        {
            "time": scale * time,
            "event": [True, *(rng.random(n - 1) < draw(st.sampled_from([0.05, 0.6, 1])))],
            "arm": [True, False, *arm[2:]],
            "switch_time": np.where(switches, scale * time * rng.choice([0, 0.3, 0.5, 1], n), np.inf),
            "weight": np.exp(rng.normal(0, draw(st.sampled_from([0, 0, 1, 5])), n)),
            "x": rng.normal(size=n),
        }
    )
    analysis = {
        "tau": draw(st.sampled_from(["auto", scale, 1000 * scale])),
        "draws": draw(st.sampled_from([1, 30])),
        "centring": draw(st.sampled_from(["baseline", "risk-set"])),
        "statistic": draw(st.sampled_from(["sup", "standardised"])),
        "switch_at_event_time": draw(st.sampled_from(["old", "new"])),
        **draw(st.sampled_from([{}, {"covariates": ["x"]}, {"allocation": 0.01}])),
    }
    data = {"switch_time_zero": "from-start", "columns": {"id": None}}
    return frame, {"data": data, "analysis": analysis, **draw(st.sampled_from([{}, {}, EVERYTHING]))}


def check_outputs(frame, spec, figures):
    try:
        result = ivsw_cli.estimate(frame, spec)
    except ivsw_cli.IvswError as refusal:
        assert re.search(r"(analysis|data)\.\w|Check", str(refusal))  # it offers a remedy
        return
    files = number_files(result)
    SCHEMA.validate(json.loads(files["results.json"]))
    report = render_report(result.to_dict(), load_spec(spec), {}, {}, SOFTWARE)
    assert not re.search(rb"(?i)\b(nan|inf|infinity)\b", b"".join(files.values()) + report.encode())
    if figures:
        assert all(png.startswith(b"\x89PNG") for png in draw_all(result, silent).values())


@settings(max_examples=2 * EXAMPLES)
@given(awkward_analyses())
def test_awkward_trials_give_finite_numbers_or_a_reason(case):
    check_outputs(*case, figures=False)


@settings(max_examples=EXAMPLES // 10)
@given(awkward_analyses())
def test_awkward_trials_can_be_drawn(case):
    check_outputs(*case, figures=True)

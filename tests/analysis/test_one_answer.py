"""The primary estimate, the comparison, and the labels that say how far to trust them."""

import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy import stats

import ivsw_cli
from ivsw_cli.simulation.trial_file import as_frame
from tests.support import (
    DATA,
    IMMDEF,
    ONCOLOGY,
    REFERENCE,
    SHIVA,
    VERSION_2,
    briefly,
    codes,
    public,
    read_json,
    run,
    simulated,
)

CALM = DATA / "faults" / "calm"
ONE_WAY = REFERENCE / "one_way.csv"


def second(data, data_spec=None, top=None, **analysis):
    return run(data, data_spec, VERSION_2 | (top or {}), **{"bootstrap": 0, **analysis})


@pytest.mark.parametrize("name", ["scsm", "scsm-robust", "structural-hr", "itt"])
def test_with_no_switching_the_primary_is_intention_to_treat(name):
    """They are on the same scale and period, so nothing else can separate them."""
    primary = second(
        pl.read_csv(ONE_WAY, infer_schema_length=None).with_columns(switch_time=None), primary=name, tau=1.5
    ).to_dict()["primary"]
    assert primary["estimate"] == pytest.approx(primary["intention_to_treat"]["estimate"], rel=1e-6)
    assert primary["until"] == (None if name == "itt" else 1.5)


def test_the_comparison_begins_with_the_observed_curves():
    frame = pl.read_csv(ONE_WAY, infer_schema_length=None)
    comparison = second(frame, times=[1], restricted_mean_until=2).to_dict()["comparison"]
    assert list(comparison["methods"]) == ["itt", "scsm", "structural-hr"]
    itt, grid = comparison["methods"]["itt"], np.unique([0, 2, *frame["time"].clip(0, 2)])
    for code, arm in enumerate(("control", "experimental")):
        own = frame.filter(pl.col("arm") == code)
        curve = stats.ecdf(stats.CensoredData.right_censored(own["time"], own["event"] == 0)).sf
        assert itt["restricted_mean"][arm]["estimate"] == pytest.approx(curve.evaluate(grid[:-1]) @ np.diff(grid))
        assert itt["survival"][0][arm]["estimate"] == pytest.approx(curve.evaluate(1))
        assert itt["median"][arm]["estimate"] == curve.quantiles[curve.probabilities <= 0.5][0]


def test_a_curve_that_ends_early_gives_a_reason():
    methods = second(ONE_WAY, tau=1, restricted_mean_until=2).to_dict()["comparison"]["methods"]
    assert methods["scsm"]["restricted_mean"]["difference"]["estimate"] is None
    assert "ends at 1" in methods["scsm"]["reason"]
    assert methods["structural-hr"]["restricted_mean"]["difference"]["estimate"] > 0


def test_the_terminal_shows_one_screen_unless_asked(ivsw, fitted_once):
    sample = ("estimate", ONCOLOGY[0], "-c", briefly(ONCOLOGY[1]), "--no-figures")
    brief, full = ivsw(*sample), ivsw(*sample, "--full")
    assert len(brief.out.splitlines()) <= 32 < len(full.out.splitlines())
    assert read_json(Path("ivsw-results/results.json"))["primary"]["sentence"] in brief.text
    assert brief.text.index("Primary") < brief.text.index("Intention to treat") < brief.text.index("Supportive")
    assert "the paper" not in (full.text + Path("ivsw-results/report.html").read_text(encoding="utf-8")).lower()


@pytest.mark.parametrize("trial", ["sign-change", "SHIVA01"])
def test_an_effect_learnt_early_is_flagged(trial):
    given = (CALM / "sign-change.csv", None) if trial == "sign-change" else (public("shilong.csv"), SHIVA)
    result = second(*given, primary="structural-hr")
    results = result.to_dict()
    flagged = {warning["method"] for warning in results["warnings"] if warning["code"] == "effect_extrapolated"}
    assert "structural-hr" in flagged
    assert "effect_not_constant" in codes(results) if trial == "sign-change" else "scsm-robust" in flagged
    assert results["primary"]["information_until"] < results["trial"]["last_follow_up"] / 4
    assert "assumed to be the same afterwards" in result._repr_html_()


def test_a_reversal_after_the_estimates_period_is_mentioned():
    caveats = [
        " ".join(second(as_frame(simulated(name, 1500, crossover={})), tau=4).to_dict()["primary"]["caveats"])
        for name in ("oncology-sign-change", "oncology-additive")
    ]
    assert ["may change sign" in text for text in caveats] == [True, False]


def test_an_impossible_restricted_mean_is_withheld(tmp_path):
    result = run(CALM / "blow-up.csv", tau=36)
    results = result.to_dict()
    assert results["adjusted_survival"]["withheld"]
    assert results["adjusted_survival"]["restricted_mean"]["difference"]["estimate"] is None
    assert not re.search(
        r"\de\+1\d|(,\d{3}){3}",
        (result.write(tmp_path / "out", figures=False) / "report.html").read_text(encoding="utf-8"),
    )


@pytest.mark.slow
def test_a_sound_model_seldom_raises_the_rise_warning():
    frames = [as_frame(simulated("oncology-additive", 300, seed)) for seed in range(30)]
    warned = [
        ["adjusted_survival_rises" in codes(run(frame, None, top, bootstrap=0).to_dict()) for top in (None, VERSION_2)]
        for frame in frames
    ]
    original, extended = np.sum(warned, axis=0)
    assert extended <= 3 < original


def test_time_to_switch_has_death_as_a_competing_event():
    frame = pl.read_csv(ONE_WAY, infer_schema_length=None).with_columns(event=1)
    table = second(frame).tables["time_to_switch"]
    control = frame.filter(pl.col("arm") == 0)
    assert table["incidence"].max() == pytest.approx((control["switch_time"] < control["time"]).sum() / len(control))


def test_the_robust_effect_within_strata_adds_up_the_strata():
    frame = pl.read_csv(ONE_WAY, infer_schema_length=None)
    twice = pl.concat([frame.with_columns(site=0), frame.with_columns(pl.col("id") + 10**6, site=1)])
    one, two = (
        second(rows, tau=2, **keys).to_dict()["robust_constant_effect"]
        for rows, keys in ((frame, {}), (twice, {"strata": "site"}))
    )
    assert two["estimate"] == pytest.approx(one["estimate"])
    assert stats.norm.isf(two["p_value"] / 2) == pytest.approx(np.sqrt(2) * stats.norm.isf(one["p_value"] / 2))


@pytest.mark.parametrize(
    ("name", "tau", "expected"),
    [("one_way.csv", 2, (0.0556261, -0.1239128)), ("immdef.csv", 2.5, (0.078049, -0.0964633))],
)
def test_the_joint_estimate_of_a_direct_effect(name, tau, expected):
    given = (public(name), IMMDEF) if name == "immdef.csv" else (ONE_WAY, None)
    joint = run(*given, {"sensitivity": {"estimate_direct_effect": True}}, tau=tau).to_dict()["sensitivity"][
        "estimate_direct_effect"
    ]
    assert (joint["effect"]["estimate"], joint["direct_effect"]["estimate"]) == pytest.approx(expected, abs=1e-6)
    if name == "immdef.csv":
        assert (joint["effect"]["lower"], joint["effect"]["upper"]) == pytest.approx((-0.290, 0.356), abs=1e-3)


def test_a_gap_that_hardly_moves_cannot_separate_the_two():
    frame = pl.read_csv(ONE_WAY, infer_schema_length=None).with_columns(
        switch_time=pl.when(pl.col("id") % 60 == 0).then("switch_time")
    )
    assert "direct_effect_inseparable" in codes(
        run(frame, None, {"sensitivity": {"estimate_direct_effect": True}}).to_dict()
    )


def test_a_result_writes_a_bundle_that_verifies(ivsw):
    result = ivsw_cli.estimate(
        ONE_WAY, {**VERSION_2, "analysis": {"draws": 50, "bootstrap": 20}, "report": {"figure_formats": ["svg", "pdf"]}}
    )
    folder = result.write("bundle")
    assert read_json(folder / "results.json") == result.to_dict()
    assert (folder / "figures/effect.pdf").read_bytes().startswith(b"%PDF")
    assert b"<svg" in (folder / "figures/effect.svg").read_bytes()
    assert ivsw("verify", folder).code == 0

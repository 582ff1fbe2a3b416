"""What must not change the answer."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from ivsw_cli.numerics import thinning
from ivsw_cli.simulation.generate import generate
from ivsw_cli.simulation.scenario import load_scenario
from tests.support import REFERENCE, numbers, run

c = pl.col
TWO_WAY = pl.read_csv(REFERENCE / "two_way.csv", infer_schema_length=None)


def test_row_order_and_id_spelling_change_no_number():
    tied = TWO_WAY.with_columns(
        (c("time") * 4).ceil(), c("switch_time") * 4, x=c("id") % 7, s=c("id") % 2, weight=1 + c("id") % 3
    )
    shuffled = tied.sample(fraction=1, shuffle=True, seed=3).with_columns(id="p" + (1000 - c("id")).cast(str))
    keys = {"covariates": "x", "strata": "s", "top": {"comparators": ["as-treated"]}}
    assert run(shuffled, **keys).to_dict() == run(tied, **keys).to_dict()


@pytest.mark.parametrize("factor", [365.25, 1e-6, 1e9])
def test_rescaling_time_rescales_only_the_constant_effects(factor):
    base, scaled = run(TWO_WAY, tau=2), run(TWO_WAY.with_columns(c("time", "switch_time") * factor), tau=2 * factor)
    for column in ("estimate", "se", "band_upper"):
        assert_allclose(scaled.curve[column], base.curve[column], 1e-10)
    base, scaled = base.to_dict(), scaled.to_dict()
    for name in ("constant_effect", "robust_constant_effect"):
        for key, power in (("estimate", 1), ("lower", 1), ("upper", 1), ("p_value", 0)):
            assert scaled[name][key] * factor**power == pytest.approx(base[name][key], rel=1e-8)
    for test in ("no_effect", "constant_effect"):
        assert scaled["tests"][test] == pytest.approx(base["tests"][test])


@pytest.mark.parametrize("per_year", [365, 52])
def test_rounding_times_up_barely_moves_the_curve(per_year):
    subjects = generate(load_scenario("paper"), 1600, np.random.SeedSequence(1))
    exact = pl.DataFrame({name: getattr(subjects, name) for name in ("time", "event", "arm", "switch_time")})
    rounded = run(exact.with_columns((c("time") * per_year).ceil() / per_year), tau=2).curve
    original = run(exact, tau=2).curve
    assert len(rounded) < 0.7 * len(original)
    assert abs(rounded["estimate"][-1] - original["estimate"][-1]) < 0.1 * original["se"][-1]


def test_a_weight_of_two_is_a_repeated_subject():
    twice = TWO_WAY.filter(c("id") % 3 == 0).with_columns(c("id") + 1000)
    weighted = run(TWO_WAY.with_columns(weight=1 + (c("id") % 3 == 0)), tau=2).to_dict()
    repeated = run(pl.concat([TWO_WAY, twice]), tau=2).to_dict()
    for name in ("constant_effect", "robust_constant_effect"):
        assert weighted[name]["estimate"] == pytest.approx(repeated[name]["estimate"], rel=1e-9)


def test_thinning_changes_only_which_times_are_reported(monkeypatch):
    full = run(TWO_WAY, tau=2, times=[0.77])
    monkeypatch.setattr(thinning, "ALL_TIMES_UP_TO", 100)
    monkeypatch.setattr(thinning, "THINNED_TIMES", 20)
    thin = run(TWO_WAY, tau=2, times=[0.77])
    assert (thin.to_dict()["curve"]["reported_times"], thin.to_dict()["curve"]["event_times"]) == (21, 235)
    assert_allclose(thin.curve["se"], full.curve.filter(c("time").is_in(thin.curve["time"].to_list()))["se"], 1e-12)
    unchanged = [path for path in numbers(full) if path.startswith(("/tests", "/curve/at", "/constant_effect"))]
    unchanged = [path for path in unchanged if "band" not in path]  # the band holds at the reported times
    assert [numbers(thin)[path] for path in unchanged] == pytest.approx([numbers(full)[path] for path in unchanged])


def test_the_seed_moves_only_what_is_resampled():
    first, second = (run(TWO_WAY, seed=seed, draws=500).to_dict() for seed in (1, 2))
    assert first["constant_effect"] == second["constant_effect"]
    assert first["curve"]["band_critical_value"] != second["curve"]["band_critical_value"]

"""Six subjects, worked by hand.

    subject  arm  exit  event  switch      Zc = +1/2 in arm 1 and -1/2 in arm 0
    a        1    1     yes
    b        1    3     yes    1.5 (stops)
    c        1    4     no
    d        0    2     yes
    e        0    4     no     2.5 (starts)
    f        0    4     no

t = 1: a, b, c are treated, so den = 3/2, dB = (1/2)/(3/2) = 1/3. Let x = exp(1/3).
t = 2: only c is treated, with E = x, so den = x/2 and dB = (-1/2)/(x/2) = -1/x. Let y = exp(1/3 - 1/x).
t = 3: c (E = y) and e (E = 1) are treated, so den = (y - 1)/2. b has E = x, so dB = x/(y - 1).
"""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from tests.support import codes, run

SIX = pl.DataFrame(
    {
        "time": [1, 3, 4, 2, 4, 4],
        "event": [1, 1, 0, 1, 0, 0],
        "arm": [1, 1, 1, 0, 0, 0],
        "switch_time": [None, 1.5, None, None, 2.5, None],
    }
)
x = np.exp(1 / 3)
y = np.exp(1 / 3 - 1 / x)
STEPS = np.array([1 / 3, -1 / x, x / (y - 1)])


def test_steps_and_survival_ratio():
    curve = run(SIX, tau=4).curve
    assert_allclose(curve["estimate"], np.cumsum(STEPS), 1e-13)
    assert_allclose(curve["survival_ratio"], np.exp(-np.cumsum(STEPS)), 1e-13)


@pytest.mark.parametrize(("person_time", "divisor"), [("exact", 1 + 3 + 4 + 2 + 4 + 4), ("event-grid", 6 + 5 + 4)])
def test_constant_effect(person_time, divisor):
    beta = run(SIX, tau=4, person_time=person_time).to_dict()["constant_effect"]["estimate"]
    assert beta == pytest.approx(STEPS @ [6, 5, 4] / divisor, 1e-13)


def test_standard_errors():
    # dB1 = wa / (wa + wb + wc), and dB2 = -wd / (wc exp(dB1)) when E(Z) = 1/2 is known.
    first = np.array([2, -1, -1, 0, 0, 0]) / 9
    second = STEPS[1] * (np.array([0, 0, -1, 1, 0, 0]) - first)
    known = run(SIX, tau=2, allocation=0.5).curve["se"]
    assert_allclose(known, np.linalg.norm([first, first + second], axis=1), 1e-13)
    # Estimating p multiplies dB2 by the odds p/(1 - p), whose log moves by +1/3 in arm 1 and -1/3 in arm 0.
    second = second + STEPS[1] * np.array([1, 1, 1, -1, -1, -1]) / 3
    assert_allclose(run(SIX, tau=2).curve["se"], np.linalg.norm([first, first + second], axis=1), 1e-13)


def test_risk_set_centring_and_adjusted_survival():
    # The step is the gap in weighted event rates over the gap in treated shares: (0 - 1/3) / (1/2 - 0) at t = 2.
    result = run(SIX, tau=2, centring="risk-set")
    assert_allclose(result.curve["estimate"], [1 / 3, 1 / 3 - 2 / 3], 1e-13)
    # dLambda is 0 at t = 1, and (1 + 2x/3) / (2x + 3) = 1/3 at t = 2.
    adjusted = result.tables["adjusted_survival"]
    assert_allclose(adjusted["never_treated"], [1, np.exp(-1 / 3)], 1e-13)
    assert_allclose(adjusted["always_treated"], [np.exp(-1 / 3), 1], 1e-13)
    assert {"adjusted_survival_rises", "few_events", "weak_instrument"} <= set(codes(result.to_dict()))


def test_a_switch_at_an_event_time():
    tied = SIX.with_columns(switch_time=pl.Series([None, 2, None, None, 2.5, None], dtype=pl.Float64))
    # At t = 2, b is still treated under `old`, which doubles the denominator.
    assert run(tied, tau=2).curve["estimate"][1] == pytest.approx(1 / 3 - 1 / (2 * x))
    assert run(tied, tau=2, switch_at_event_time="new").curve["estimate"][1] == pytest.approx(1 / 3 - 1 / x)


def test_tied_events_are_one_step():
    tied = SIX.with_columns(time=pl.Series([1, 1, 4, 2, 4, 4]))
    assert run(tied, tau=1).curve["estimate"].to_list() == pytest.approx([2 / 3])


def test_a_zero_denominator_skips_the_step_and_warns():
    # c stops as well, so nobody is treated at t = 2.
    stopped = SIX.with_columns(switch_time=pl.Series([None, 1.5, 1.5, None, 2.5, None]))
    result = run(stopped, tau=2)
    assert result.curve["estimate"].to_list() == pytest.approx([1 / 3, 1 / 3])
    assert result.to_dict()["curve"]["skipped_steps"] == 1
    assert "small_denominator" in codes(result.to_dict())


def test_instrument_strength():
    table = run(SIX, tau=4).tables["instrument_strength"]
    assert_allclose(table["gap"], [1, 1 / 2, 0])
    assert table["f"].to_list() == [None, pytest.approx((1 / 2) ** 2 / (1 / 4 / 2)), 0]
    assert table["at_risk_control"].to_list() == [3, 3, 2]

"""The simple corrections."""

import numpy as np
import pytest

from ivsw_cli.methods import naive
from ivsw_cli.trial import Trial
from tests.support import codes, run, small_frame


def test_the_simple_methods_take_the_right_rows():
    # Subject 0 (control) switches at 1 and dies at 3. Subject 1 (experimental) switches only after dying at 4.
    trial = Trial.build(
        np.array([3.0, 4]), np.array([True, True]), np.array([False, True]), np.arange(2), np.array([1.0, 5])
    )
    assert naive.exclude_switchers(trial).stop.tolist() == [4]
    censor = naive.censor_at_switch(trial)
    assert (censor.stop.tolist(), censor.event.tolist()) == ([1, 4], [False, True])
    rows = naive.as_treated(trial)
    assert np.transpose([rows.start, rows.stop, rows.group, rows.event]).tolist() == [
        [0, 1, 0, 0],
        [1, 3, 1, 1],
        [0, 4, 1, 1],
    ]


def test_a_failed_comparator_does_not_stop_the_analysis():
    everyone_switches = small_frame(switch_time=[None] * 4 + [3.5] * 4)
    results = run(everyone_switches, top={"comparators": ["exclude-switchers"]}, tau=3).to_dict()
    assert "no finite hazard ratio" in results["comparators"]["exclude-switchers"]["reason"]
    assert "comparator_failed" in codes(results)
    assert results["constant_effect"]["estimate"] == pytest.approx(8 * (1 / 4) / (8 * 3))

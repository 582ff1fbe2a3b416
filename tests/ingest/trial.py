"""One synthetic trial in whole days, and ways to write it down."""

from datetime import date, timedelta
from functools import cache
from itertools import pairwise

import numpy as np
import polars as pl

from tests.support import numbers, run


def _subjects():
    rng = np.random.default_rng(7)
    for i in range(90):
        time = int(rng.integers(5, 400))
        switches = sorted(rng.choice(np.arange(2, time), rng.choice([0, 0, 0, 0, 1, 2]), replace=False).tolist())
        yield f"S{i:03}", time, int(rng.random() < 0.7), i % 2, switches


SUBJECTS = list(_subjects())
HEAD = ["id", "time", "event", "arm"]


def frame(rows, names):
    return pl.DataFrame(list(rows), names, orient="row", infer_schema_length=None)


def switch_rows():
    return frame(((*s[:4], switch) for s in SUBJECTS for switch in s[4] or [None]), [*HEAD, "switch_time"])


def switch_columns():
    return frame(((*s[:4], *[*s[4], None, None][:2]) for s in SUBJECTS), [*HEAD, "first", "second"])


def intervals(with_switch_times=False):
    """Cut at day 100 and, unless the switch times are given instead, at each switch."""
    rows = []
    for subject, time, event, arm, switches in SUBJECTS:
        cuts = sorted({0, min(100, time), time, *(() if with_switch_times else switches)})
        for start, stop in pairwise(cuts):
            last = [*switches, None, None][:2] if with_switch_times else [(arm + sum(s <= start for s in switches)) % 2]
            rows.append((subject, stop, event * (stop == time), arm, start, *last))
    return frame(rows, [*HEAD, "start", *(["first", "second"] if with_switch_times else ["treated"])])


def visits_from():
    """`treated` holds from each visit on, and the last row closes follow-up."""
    rows = intervals()
    closing = rows.filter(pl.col("time") == pl.col("time").max().over("id")).with_columns(treated=None)
    return pl.concat(
        [rows.with_columns(time="start", event=0 * pl.col("event")), closing], how="vertical_relaxed"
    ).drop("start")


def dated(spell=lambda day: day, first_day=1):
    rows = []
    for i, (subject, time, event, arm, switch) in enumerate(switch_rows().iter_rows()):
        origin = date(2019, 12, 1) + timedelta(3 * int(subject[1:]))
        end, switched = (day and spell(origin + timedelta(day - first_day)) for day in (time, switch))
        rows.append((subject, end, event, arm, switched, spell(origin), i))
    return frame(rows, [*HEAD, "switch_time", "origin", "row"])


@cache
def expected():
    return numbers(run(switch_rows()))

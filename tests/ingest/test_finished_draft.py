"""If `init` says that nothing is open, `check` accepts the draft, whatever the layout."""

import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import yaml
from polars import col as c

from ivsw_cli.spec.model import unanswered
from tests.ingest import trial


def periods():
    rows = [
        (subject, period, event * (period == -(-time // 60)), arm, switches[0] / 60 if switches else None)
        for subject, time, event, arm, switches in trial.SUBJECTS
        for period in range(1, 1 - (-time // 60))
    ]
    return trial.frame(rows, ["id", "period", "event", "arm", "switch_time"])


LAYOUTS = {
    "a row per switch": trial.switch_rows,
    "intervals": trial.intervals,
    "visits": trial.visits_from,
    "periods": periods,
    "weekly rows": lambda: periods().rename({"period": "time"}),
    "dates": trial.dated,
    "compact dates": lambda: trial.dated(lambda day: day.strftime("%Y%m%d")),
}
QUIRKS = {
    "status on every row": lambda frame: frame.with_columns(c("event").max().over("id")),
    "events 1 and 2": lambda frame: frame.with_columns(c("event") + 1),
    "named arms": lambda frame: frame.with_columns(c("arm").replace_strict({0: "Placebo", 1: "Drug"}, default=None)),
    "a missing arm": lambda frame: frame.with_columns(arm=pl.when(c("id") != "S003").then("arm")),
    "a spare column": lambda frame: frame.with_columns(notes=pl.lit("x")),
    "a negative time": lambda frame: frame.with_columns(c("^time$").cast(str).replace({"100": "-100"})),
}
ANSWERS = {
    "data.experimental_arm": lambda frame: "Drug" if frame["arm"].dtype == pl.String else "1",
    "data.event_value": lambda frame: frame["event"].max(),
    "data.time_unit": lambda frame: "days",
    "data.switching_arm": lambda frame: "both",
    "data.treated_holds": lambda frame: "from-visit",
    "data.event_on_every_row": lambda frame: "true",
    "data.missing": lambda frame: "exclude",
    "data.first_period": lambda frame: 1,
}


def answered(ivsw, frame):
    """Answer until nothing is open, and return what `init` then said."""
    frame.write_csv("trial.csv")
    given = []
    for _ in range(5):
        done = ivsw("init", "trial.csv", *given)
        assert done.code == 0
        Path("spec.yaml").write_text(done.out)
        if not (keys := unanswered(yaml.safe_load(done.out))):
            return done
        given += [word for key in keys for word in ("--set", f"{key}={ANSWERS[key](frame)}")]
    raise AssertionError(f"The questions do not end: {keys}")


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_sound_file_comes_to_a_draft_that_runs(ivsw, layout):
    assert "Nothing is open" in answered(ivsw, LAYOUTS[layout]()).err
    assert re.search(r"Subjects 45 45 Events \d+", ivsw("check", "trial.csv", "-c", "spec.yaml").text)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("seed", range(4))
def test_init_and_check_agree(ivsw, layout, seed):
    rng, frame = np.random.default_rng([seed, list(LAYOUTS).index(layout)]), LAYOUTS[layout]()
    quirks = [name for name in QUIRKS if rng.random() < 0.4]
    for name in quirks:
        frame = QUIRKS[name](frame)
    ready = "Nothing is open" in answered(ivsw, frame).err
    assert ready == (ivsw("check", "trial.csv", "-c", "spec.yaml").code == 0)
    assert ready or "a negative time" in quirks

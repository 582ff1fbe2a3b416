"""A column that the analysis does not use can neither change a result nor cause a refusal."""

import csv
import io

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.ingest import trial
from tests.ingest.test_mutations import EXAMPLES, TOKENS
from tests.ingest.test_same_trial import WRITERS
from tests.support import run

BASE = trial.switch_rows().cast({"time": float, "switch_time": float}).rename({"switch_time": "xo"})
SPEC = {"columns": {"switch_time": "xo"}}
EXPECTED = run(BASE, SPEC).to_dict()
NAMES = ["note", "sites", "cutoff", "period", "dropout", "adt", "startdt", "randdt", "aval", "cnsr", "param"]
MARK = "@~@~"  # replaced in the file by bytes that are no text
columns = st.lists(
    st.tuples(
        st.sampled_from(NAMES),
        st.integers(0, 5),
        st.lists(st.sampled_from([*TOKENS, "1,3", "=A1", MARK]), min_size=1, max_size=4),
    ),
    min_size=1,
    max_size=3,
)
junk = st.sampled_from([b"\xc3 ", b"\x81\x8d", b"\xe9t", b"\xff\xfe"])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("unused")


@settings(max_examples=EXAMPLES)
@given(columns, junk, st.sampled_from(",;\t"), st.booleans())
def test_in_text(folder, extras, junk, delimiter, footnote):
    rows = [BASE.columns, *map(list, BASE.iter_rows()), *[[""] * BASE.width] * footnote]
    for name, place, cells in extras:  # names may repeat
        for i, row in enumerate(rows):
            row.insert(place, cells[i % len(cells)] if i else name)
    stream = io.StringIO()
    csv.writer(stream, delimiter=delimiter).writerows(rows)
    (folder / "t.csv").write_bytes(stream.getvalue().encode().replace(MARK.encode(), junk))
    assert run(folder / "t.csv", SPEC).to_dict() == EXPECTED


@settings(max_examples=EXAMPLES // 2)
@given(columns, junk, st.sampled_from(list(WRITERS)))
def test_in_other_formats(folder, extras, junk, name):
    frame = BASE
    for title, _, cells in extras:
        cells = [cell.replace("\0", "") for cell in cells]  # which no writer takes
        frame = frame.with_columns(pl.Series(title, [cells[i % len(cells)] for i in range(len(BASE))]))
    assert run(frame, SPEC).to_dict() == EXPECTED
    WRITERS[name](frame, folder / name)
    if name.endswith(("xpt", "dta")):
        clean = (folder / name).read_bytes()
        (folder / name).write_bytes(clean.replace(MARK.encode(), 2 * junk))
    assert run(folder / name, SPEC).to_dict() == EXPECTED


def test_a_very_long_cell_and_a_copy_that_differs(tmp_path):
    BASE.with_columns(note=pl.lit("x" * 200_000), cutoff=1).write_csv(tmp_path / "t.csv")
    BASE.select("id", cutoff=2).unique().write_csv(tmp_path / "adsl.csv")
    assert run(tmp_path / "t.csv", SPEC | {"join": "adsl.csv"}).to_dict() == EXPECTED

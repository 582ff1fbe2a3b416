"""Every layout, format and spelling of one trial gives the same estimates and p-values."""

import codecs
import csv

import openpyxl
import polars as pl
import pyreadstat
import pytest

import ivsw_cli
from tests.ingest import trial
from tests.support import ONCOLOGY, REFERENCE, ROOT, briefly, numbers, public, run

c = pl.col
LISTED = {"columns": {"switch_time": ["first", "second"]}}
CLEAN = trial.switch_rows()
TEXT = CLEAN.write_csv()


def recode(column, *values):
    return CLEAN.with_columns(c(column).replace_strict([0, 1], list(values)))


FRAMES = {
    "a list of switch columns": (trial.switch_columns(), LISTED),
    "intervals with treated": (trial.intervals(), {}),
    "intervals with switches inside them": (trial.intervals(with_switch_times=True), LISTED),
    "intervals with both": (trial.intervals().join(trial.switch_columns()["id", "first", "second"], "id"), LISTED),
    "visits, up to": (trial.intervals().drop("start"), {"treated_holds": "up-to-visit"}),
    "visits, from": (trial.visits_from(), {"treated_holds": "from-visit"}),
    "a starting treatment": (CLEAN.with_columns(treated="arm"), {}),
    "a flag": (
        CLEAN.with_columns(switched=c("switch_time").is_not_null(), switch_time=c("switch_time").fill_null(0)),
        {},
    ),
    "a flag of Y or nothing": (CLEAN.with_columns(switched=pl.when(c("switch_time") > 0).then(pl.lit("Y"))), {}),
    "zero for never": (CLEAN.with_columns(c("switch_time").fill_null(0)), {"switch_time_zero": "never"}),
    "Inf for never": (CLEAN.with_columns(c("switch_time").cast(str).fill_null("Inf")), {}),
    "shuffled rows": (trial.intervals().sample(fraction=1, shuffle=True, seed=1), {}),
    "other ids": (CLEAN.with_columns(id=c("id").str.reverse()), {}),
    "007 and 7": (CLEAN.with_columns(c("id").replace({"S001": "007", "S002": "7"})), {}),
    "TRUE and FALSE": (recode("event", "FALSE", "TRUE"), {}),
    "exponents": (recode("event", "0E+00", "1.0E+00"), {}),
    "Y and N": (recode("event", "N", "y"), {}),
    "yes and no": (recode("event", "No", "YES"), {}),
    "1.0 for 1": (CLEAN.cast({"event": float, "arm": float, "time": float}), {}),
    "events coded 1/2": (recode("event", 1, 2), {"event_value": 2}),
    "events as words": (recode("event", "Alive", "Dead"), {"event_value": "dead"}),
    "CNSR up to 3": (
        CLEAN.select(c("*").exclude("event"), CNSR=(1 - c("event")) * (1 + c("time") % 3)),
        {"columns": {"censored": "CNSR"}},
    ),
    "arms called No and 01": (recode("arm", "No", "01"), {"experimental_arm": "01"}),
    "case and spaces in labels": (
        CLEAN.with_columns(
            arm=pl.when(c("arm") == 0)
            .then(pl.lit("Placebo"))
            .when(c("time") % 2 == 0)
            .then(pl.lit(" drug  a"))
            .otherwise(pl.lit("Drug A"))
        ),
        {"experimental_arm": "DRUG A"},
    ),
    "a third arm": (
        pl.concat([CLEAN, CLEAN.with_columns(c("id") + "x", arm=c("arm") * 0 + 2)]),
        {"experimental_arm": 1, "control_arm": 0},
    ),
    "dates": (trial.dated(), {}),
    "dates without the + 1": (trial.dated(first_day=0), {"add_one_day": False}),
    "SAS dates": (trial.dated(lambda day: day.strftime("%d%b%Y").upper()), {}),
    "SAS datetimes": (trial.dated(lambda day: day.strftime("%d%b%Y:13:05:00")), {}),
    "day first": (trial.dated(lambda day: day.strftime("%d/%m/%Y")), {}),
    "month first": (trial.dated(lambda day: day.strftime("%m/%d/%Y")), {}),
}


@pytest.mark.parametrize("name", FRAMES)
def test_layouts_and_codings(name, tmp_path):
    frame, spec = FRAMES[name]
    frame.write_csv(tmp_path / "trial.csv")
    assert numbers(run(frame, spec)) == trial.expected()
    assert numbers(run(tmp_path / "trial.csv", spec)) == trial.expected()


def lines(change):
    return "".join(change(i, line) + "\n" for i, line in enumerate(TEXT.splitlines()))


FLOATS = CLEAN.cast({"time": float, "switch_time": float})
ACCENTED = TEXT.replace("S0", "Sé€")
FILES = {
    "byte-order mark": codecs.BOM_UTF8 + TEXT.encode(),
    "UTF-16": ACCENTED.encode("utf-16"),
    "UTF-16 without a mark": TEXT.encode("utf-16-be"),
    "Windows-1252": ACCENTED.encode("cp1252"),
    "CRLF": TEXT.replace("\n", "\r\n"),
    "CR": TEXT.replace("\n", "\r"),
    "semicolons and decimal commas": FLOATS.write_csv(separator=";").replace(".", ","),
    "tabs": TEXT.replace(",", "\t"),
    "a title": 'Trial 12, final data, version 2, March, "locked"\n\n' + TEXT,
    "a padded title": "Trial 12,,,,\n,,,,\n" + TEXT,
    "Excel's separator line": "sep=;\n" + TEXT.replace(",", ";"),
    "empty rows and columns": lines(lambda i, line: f",{line},,\n,,,\n"),
    "a trailing separator": lines(lambda i, line: line + "," * (i > 0)),
    "spaces and case in headers": lines(
        lambda i, line: line.replace(",", " , ") if i else " ID,Time ,EVENT,Arm,Switch Time"
    ),
    "NA and quoted numbers": CLEAN.write_csv(null_value="NA", quote_style="always"),
    "row names with a header cell": lines(lambda i, line: f'"{i or ""}",{line}'),
    "row names without one": lines(lambda i, line: f'"{i}",{line}' if i else line),
    "write.table": CLEAN.write_csv(separator=" ", null_value="NA"),
    "SAS's dot": CLEAN.write_csv(null_value="."),
    "SAS's special missing": CLEAN.write_csv(null_value=".A"),
    "a line break inside a cell": lines(lambda i, line: line + ',"two\nlines"'),
}


@pytest.mark.parametrize("name", FILES)
def test_text_files(name, tmp_path):
    content = FILES[name]
    (tmp_path / "trial.txt").write_bytes(content.encode() if isinstance(content, str) else content)
    assert numbers(run(tmp_path / "trial.txt")) == trial.expected()


def write_xlsx(frame, path):
    book = openpyxl.Workbook()
    for row in (["A title"], [], frame.columns, *frame.iter_rows()):
        book.active.append(row)
    book.create_sheet("Empty")
    book.save(path)


WRITERS = {
    "v5.xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path), file_format_version=5),
    "v8.xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path), file_format_version=8),
    "new.dta": lambda frame, path: pyreadstat.write_dta(frame, str(path)),
    "old.dta": lambda frame, path: pyreadstat.write_dta(frame, str(path), version=12),
    "trial.xlsx": write_xlsx,
    "trial.parquet": lambda frame, path: frame.write_parquet(path),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("frame", [FLOATS, trial.dated()], ids=["days", "dates"])
def test_formats(name, frame, tmp_path):
    WRITERS[name](frame.rename({"switch_time": "xo"}), tmp_path / name)
    assert numbers(run(tmp_path / name, {"columns": {"switch_time": "xo"}})) == trial.expected()


def test_sas7bdat():
    assert numbers(run(REFERENCE / "formats" / "same_trial.sas7bdat")) == numbers(
        run(REFERENCE / "adam" / "same_trial.csv")
    )


def test_stata_value_labels_name_the_arms(tmp_path):
    path = tmp_path / "trial.dta"
    pyreadstat.write_dta(
        FLOATS.with_columns(c("arm") + 1), str(path), variable_value_labels={"arm": {1: "Placebo", 2: "Drug"}}
    )
    result = run(path, {"experimental_arm": "Drug"})
    assert result.to_dict()["trial"]["arms"] == {"experimental": "Drug", "control": "Placebo"}
    assert numbers(result) == trial.expected()


@pytest.mark.parametrize("time", ["AVAL", "ADT"])
def test_adam_from_haven(time):
    columns = {
        "id": "USUBJID",
        "time": time,
        "censored": "CNSR",
        "arm": "TRT01P",
        "switch_time": "XODT",
        "origin": "RANDDT",
    }
    spec = {"columns": columns, "experimental_arm": "Drug A", "where": {"PARAMCD": "OS"}, "join": "adsl.xpt"}
    assert numbers(run(REFERENCE / "adam" / "adtte.xpt", spec)) == numbers(run(REFERENCE / "adam" / "same_trial.csv"))


def test_the_adam_sample_is_the_oncology_sample(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    adam = ivsw_cli.estimate(ROOT / "sample_data" / "adtte.xpt", briefly(ROOT / "configs" / "adam.yaml"))
    assert adam.curve.equals(ivsw_cli.estimate(ONCOLOGY[0], briefly(ONCOLOGY[1])).curve)


def test_rounding_error_is_a_tie():
    noisy = FLOATS.with_columns(c("time") * (1 + 2e-16 * (c("id").str.slice(1).cast(int) % 5 - 2)))
    assert noisy["time"].n_unique() > FLOATS["time"].n_unique()
    assert numbers(run(noisy)) == pytest.approx(trial.expected(), rel=1e-9)


@pytest.mark.parametrize(("unit", "days"), [("weeks", 7), ("months", 30.4375), ("years", 365.25)])
def test_dates_are_rescaled_last(unit, days):
    result = run(trial.dated(), {"rescale_to": unit})
    assert result.to_dict()["trial"]["time_unit"] == unit
    assert numbers(result) == numbers(
        run(CLEAN.with_columns(pl.Series(name, CLEAN[name].to_numpy() / days) for name in ("time", "switch_time")))
    )


def test_a_first_value_after_thousands_of_empty_cells(tmp_path):
    rows = [f"{i},{1 + i % 50},{i % 3 == 0:d},{i % 2}," for i in range(6000)]
    (tmp_path / "late.csv").write_text("\n".join(["id,time,event,arm,switch_time", *rows, "x,30,1,0,2.5"]))
    assert run(tmp_path / "late.csv").to_dict()["trial"]["counts"]["switched"]["control"] == 1


@pytest.mark.parametrize(
    ("text", "decimal", "time"),
    [("1.234", "comma", 1234), ("1.234", "point", 1.234), ("1,234", "comma", 1.234), ("1,234", "point", 1234)],
)
def test_the_spec_settles_a_decimal_mark(text, decimal, time, tmp_path):
    (tmp_path / "t.csv").write_text(TEXT.replace(",", ";") + f"x;{text};1;1;\n")
    assert time in run(tmp_path / "t.csv", {"decimal": decimal}, tau=100).tables["kaplan_meier"]["time"].to_list()


def test_the_public_table_with_dates():
    path = public("adsl.csv")
    columns = {
        "id": "SUBJID",
        "time": "OSDT",
        "event": "DIED",
        "arm": "TRT01P",
        "switch_time": "XODT",
        "origin": "RANDDT",
    }
    with path.open(newline="") as stream:
        raw = pl.DataFrame(list(csv.DictReader(stream)))

    def days(name):
        return (c(name).str.to_date(strict=False) - c("RANDDT").str.to_date()).dt.total_days() + 1

    control = c("TRT01P") == "Placebo"
    by_hand = raw.select(time=days("OSDT"), event="DIED", arm=~control, switch_time=pl.when(control).then(days("XODT")))
    result = run(path, {"columns": columns, "experimental_arm": "Active", "switching_arm": "control"})
    assert numbers(result) == numbers(run(by_hand))
    assert {note["code"]: note["count"] for note in result.to_dict()["trial"]["notes"]}["switches_in_other_arm"] == 121

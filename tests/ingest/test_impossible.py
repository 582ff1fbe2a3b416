"""What cannot be true stops the run, what is only suspect warns, and neither fires on honest trials."""

from datetime import date, datetime, timedelta

import numpy as np
import polars as pl
import pytest
import yaml
from polars import col as c

from ivsw_cli.analysis.request import load_with_spec
from ivsw_cli.ingest.columns.placeholders import likely_codes
from tests.ingest import trial
from tests.ingest.reading import refusal
from tests.support import IMMDEF, ROOT, SHIVA, public

DATED = trial.dated().unique("id", keep="first", maintain_order=True).drop("row")
FIRST = c("id") == "S000"


def with_cell(column, value, frame=DATED, who=FIRST):
    return frame.with_columns(pl.when(who).then(pl.lit(value)).otherwise(column).alias(column))


def suspicions(data, spec=None):
    notes = load_with_spec(data, spec).account.notes
    return " ".join(note.message for note in notes if note.code.startswith("suspect"))


@pytest.mark.parametrize("column", ["time", "origin", "switch_time"])
@pytest.mark.parametrize(
    "value", [date(9999, 12, 31), date(2099, 12, 31), date(1900, 1, 1), date(1960, 1, 1), date(2202, 3, 4)], ids=str
)
def test_a_placeholder_or_a_mistyped_century_in_any_column(column, value):
    message = refusal(with_cell(column, value))
    assert f"column '{column}': a date cannot be true" in message and "id 'S000'" in message
    assert message.count("column '") == 1


def test_a_mistyped_decade_is_suspect():
    assert "1 subject had 11 years of follow-up" in suspicions(with_cell("time", date(2031, 3, 4)))


def test_a_far_date_that_can_only_mean_never_keeps_its_result():
    never = DATED.with_columns(c("switch_time").fill_null(date(9999, 12, 31)))
    assert "read as never" in suspicions(never)
    assert load_with_spec(never, None).trial.switched.sum() == DATED["switch_time"].count()
    flagged = never.with_columns(switched=c("switch_time") < date(2999, 1, 1))
    assert not suspicions(flagged)


def test_a_far_censoring_is_cut_off_but_a_far_death_is_not():
    far, spec = with_cell("time", date(9999, 12, 31)), {"data": {"cutoff_at": "2021-06-30"}}
    assert not suspicions(with_cell("event", 0, far), spec)
    assert "cannot be true" in refusal(with_cell("event", 1, far), spec)


def test_a_code_in_place_of_a_duration():
    plain = trial.switch_rows().unique("id", keep="first")
    assert "is 9999, while no other time exceeds" in suspicions(with_cell("time", 9999, plain))
    assert "over 100 years" in refusal(with_cell("time", 99999, plain), {"data": {"time_unit": "days"}})


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([*range(30, 80), -99, 999], [-99, 999]),
        ([0, 1, 2, 9], [9]),
        ([0, 1, 2, -9, 99], [-9, 99]),
        ([*np.linspace(-3, 3, 20), -999], [-999]),
        ([*range(30, 80), -1], [-1]),
        ([*range(30, 100)], []),  # ages
        ([*range(-99, 40)], []),  # changes in per cent
        ([-1, 0, 1], []),
        ([-2, -1, 1, 2], []),
        ([*range(-1, 12)], []),
        ([0, 1, 2, 3, 4, 9], []),
    ],
)
def test_which_values_look_like_codes(values, codes):
    assert likely_codes(np.array(values, dtype=float)) == codes


@pytest.mark.parametrize("kind", ["normal", "lognormal", "counts", "changes"])
def test_honest_covariates_are_rarely_suspect(kind):
    rng = np.random.default_rng(1)
    draw = {
        "normal": lambda n: rng.normal(60, 12, n),
        "lognormal": lambda n: rng.lognormal(4, 1.2, n),
        "counts": lambda n: rng.negative_binomial(1, 0.4, n),
        "changes": lambda n: rng.normal(8, 6, n),
    }[kind]
    assert np.mean([bool(likely_codes(np.round(draw(n) + 0.0))) for n in (30, 100, 500) * 200]) < 0.02


def test_the_remedy_for_a_code_empties_nothing_else():
    plain = trial.switch_rows().unique("id", keep="first").sort("id")
    frame = with_cell("ecog", 99, plain.with_columns(ecog=c("time") % 3, site=pl.lit("a")))
    spec = {"analysis": {"covariates": ["ecog"], "strata": ["site"]}, "data": {"missing": "exclude"}}
    frame = frame.filter(c("time") != 99, c("switch_time").ne_missing(99))
    assert "missing_values to [99, 'NA']" in suspicions(with_cell("site", "NA", frame, c("id") == "S001"), spec)
    assert "would also empty cells of 'time'" in suspicions(with_cell("time", 99, frame, c("id") == "S001"), spec)


@pytest.mark.parametrize("began", [date(1960, 1, 1), date(1970, 1, 1), date(1993, 11, 8), date(2024, 1, 1)], ids=str)
@pytest.mark.parametrize("n", [40, 4000])
def test_a_screening_trial_followed_for_thirty_years(began, n):
    rng = np.random.default_rng(n)
    entry = np.append(0, rng.integers(0, 8 * 365, n - 1))
    death, close = entry + 1 + rng.exponential(40 * 365, n).astype(int), 38 * 365
    days = {"origin": entry, "time": np.minimum(death, close), "switch_time": entry + rng.integers(1, 30 * 365, n)}
    frame = pl.DataFrame({name: [began + timedelta(int(day)) for day in own] for name, own in days.items()})
    frame = frame.with_columns(id=np.arange(n), event=death <= close, arm=np.arange(n) % 2)
    assert not suspicions(frame)
    durations = frame.with_columns((c("time", "switch_time") - c("origin")).dt.total_days()).drop("origin")
    assert not suspicions(durations, {"data": {"time_unit": "days"}})


@pytest.mark.parametrize(
    ("data", "spec"),
    [
        *((f"{name}.csv", name) for name in ("options", "oncology", "visits")),
        ("adtte.xpt", "adam"),
        ("library/adtte.xpt", "library"),
    ],
)
def test_nothing_in_the_samples_is_suspect(data, spec):
    assert not suspicions(ROOT / "sample_data" / data, ROOT / "configs" / f"{spec}.yaml")


def test_nothing_in_the_public_data_is_suspect():
    covariates = ["agerand", "tt_Lnum", "rmh_alea.c", "ps", "ttc", "tran"]
    spec = {"data": SHIVA, "comparators": ["ipcw"], "ipcw": {"covariates": covariates}}
    assert not suspicions(public("shilong.csv"), spec)
    assert not suspicions(public("immdef.csv"), {"data": IMMDEF, "analysis": {"covariates": ["entry"]}})
    roles = "{id: SUBJID, time: OSDT, event: DIED, arm: TRT01P, origin: RANDDT, switch_time: XODT, cutoff: DCUTDT}"
    data = {"columns": yaml.safe_load(roles) | {"progression_time": "PDDT"}, "experimental_arm": "Active"}
    assert not suspicions(
        public("adsl.csv"), {"data": data | {"switching_arm": "control"}, "comparators": ["two-stage"]}
    )


def test_dates_of_two_kinds_that_are_not_split_by_their_day_are_read():
    day_first = c("time").dt.strftime("%d/%m/%Y")
    mixed = DATED.with_columns(time=pl.when(c("arm") == 1).then(day_first).otherwise(c("time").cast(str)))
    assert np.array_equal(*(load_with_spec(frame, None).trial.time for frame in (mixed, DATED)))


def with_table(tmp_path, rows, names, rule, **spec):
    """Read the trial with a column X that is derived from these rows, which all belong to the subject S000."""
    others = [(subject, origin + timedelta(9 * ("at" not in rule))) for subject, origin in DATED["id", "origin"].rows()]
    table = pl.DataFrame([("S000", *row) for row in rows], ["id", *names], orient="row").cast(pl.String)
    if "at" in rule:  # everyone needs a baseline value
        filler = pl.DataFrame(others[1:], ["id", rule["at"]], orient="row").with_columns(AVAL=1)
        table = pl.concat([table, filler.cast(pl.String)], how="diagonal")
    table.write_csv(tmp_path / "table.csv")
    data = {"derive": {"X": {"from": str(tmp_path / "table.csv"), **rule}}}
    if "at" not in rule:
        data["columns"] = {"switch_time": "X"}
    return {"data": data, "analysis": {"covariates": ["X"] * ("at" in rule)}, **spec}


def value_of(spec):
    loaded = load_with_spec(DATED, spec)
    own = loaded.ids.index_of("S000")
    return loaded.trial.covariates[own, 0] if spec["analysis"]["covariates"] else loaded.trial.first_switch[own]


def test_first_and_last_among_awkward_dates(tmp_path):
    """S000 was randomised on 1 December 2019, which is day 1."""

    def spec(rows, **rule):
        return with_table(tmp_path, rows, ["ASTDT", "AENDT"], rule)

    prior = [("2018-03", None), ("2019-11-30", None), ("2019-12-01", None), ("2019-12-09", None), ("2020-02", None)]
    assert value_of(spec(prior, first="ASTDT", after_origin=True)) == 1
    assert "found '2019-12'" in refusal(DATED, spec([("2019-12", None), *prior[3:] * 3], first="ASTDT"))
    assert "cannot be true" in refusal(DATED, spec([("2019-12-09", None), ("2999-01-01", None)], first="ASTDT"))
    gap = [("2019-12-01", None), ("2019-12-05", "2019-12-20")]
    assert value_of(spec(gap, last="AENDT", undated="ongoing")) == 20
    assert value_of(spec([*gap, ("2019-12-21", None)], last="AENDT", undated="ongoing")) == np.inf


def test_a_study_day_is_held_against_its_date(tmp_path):
    assert value_of(with_table(tmp_path, [(9, "2019-12-09")], ["ASTDY", "ASTDT"], {"first": "ASTDY"})) == 9
    spec = with_table(tmp_path, [(6, "2019-12-09")], ["ASTDY", "ASTDT"], {"first": "ASTDY"})
    assert "may count from the first dose" in refusal(DATED, spec)
    dosed = with_cell("TRTSDT", date(2019, 12, 4), DATED.with_columns(TRTSDT="origin"))
    assert "another day for 1 subject" in suspicions(dosed, with_table(tmp_path, [(6,)], ["ASTDY"], {"first": "ASTDY"}))
    main = DATED.with_columns(XODT="switch_time", XODY=(c("switch_time") - c("origin")).dt.total_days() - 1)
    assert "Use XODT in its place" in refusal(main, {"data": {"columns": {"switch_time": "XODY"}}})


@pytest.mark.parametrize(("answer", "below", "above"), [("half", 4.5, 500), ("limit", 9, 500), ("ignore", 20, 20)])
@pytest.mark.parametrize("in_text", [False, True])
def test_a_result_beyond_a_limit(tmp_path, answer, below, above, in_text):
    for result, expected in (("<9", below), ("<9 U/L", below), ("> 500", above)):
        rows = [("2019-11-01", "20", "20"), ("2019-11-30", None if in_text else result, result)]
        rule = {"value": "AVAL", "at": "ADT"}
        assert "X.below_limit" in refusal(DATED, with_table(tmp_path, rows, ["ADT", "AVAL", "AVALC"], rule))
        assert (
            value_of(with_table(tmp_path, rows, ["ADT", "AVAL", "AVALC"], rule | {"below_limit": answer})) == expected
        )


def test_a_later_result_below_the_limit_does_not_stop_a_baseline(tmp_path):
    rows = [("2019-11-01", 20, "20"), ("2020-01-01", None, "<9")]
    assert value_of(with_table(tmp_path, rows, ["ADT", "AVAL", "AVALC"], {"value": "AVAL", "at": "ADT"})) == 20


def test_the_remedy_for_a_result_below_the_limit_in_the_main_table():
    frame = with_cell("marker", "<9", DATED.with_columns(marker=c("id").str.slice(1)))
    assert "{NEW: {value: 'marker', below_limit: half}}" in refusal(frame, {"analysis": {"covariates": ["marker"]}})
    derived = {"derive": {"NEW": {"value": "marker", "below_limit": "half"}}}
    assert value_of_in(frame, {"data": derived, "analysis": {"covariates": ["NEW"]}}) == 4.5


def value_of_in(frame, spec):
    loaded = load_with_spec(frame, spec)
    return loaded.trial.covariates[loaded.ids.index_of("S000"), 0]


@pytest.mark.parametrize("suffix", ["csv", "xpt", "sav", "parquet"])
def test_the_time_of_day_orders_two_values_of_one_date(tmp_path, suffix):
    import pyreadstat

    rows = [
        (subject, datetime(origin.year, origin.month, origin.day, hour), float(hour))
        for subject, origin in DATED["id", "origin"].rows()
        for hour in (14, 9)
    ]
    table, path = pl.DataFrame(rows, ["id", "ADTM", "AVAL"], orient="row"), tmp_path / f"adlb.{suffix}"
    writers = {"csv": pl.DataFrame.write_csv, "parquet": pl.DataFrame.write_parquet}
    (writers | {"xpt": pyreadstat.write_xport, "sav": pyreadstat.write_sav})[suffix](table, str(path))
    rule = {"from": str(path), "value": "AVAL", "at": "ADTM"}
    loaded = load_with_spec(DATED, {"data": {"derive": {"X": rule}}, "analysis": {"covariates": ["X"]}})
    assert set(loaded.trial.covariates[:, 0]) == {14}


@pytest.mark.parametrize(("column", "value"), [("ADT", date(2099, 12, 31)), ("STARTDT", date(1960, 1, 1))], ids=str)
def test_a_placeholder_behind_aval(column, value):
    def with_aval(frame):
        return frame.with_columns(AVAL=(c("ADT") - c("STARTDT")).dt.total_days() + 1)

    adtte = DATED.rename({"time": "ADT", "origin": "STARTDT"}).drop("switch_time")
    spec = {"data": {"columns": {"time": "AVAL", "switch_time": None}}}
    assert f"column '{column}': a date cannot be true" in refusal(with_aval(with_cell(column, value, adtte)), spec)
    assert load_with_spec(with_cell(column, value, with_aval(adtte)), spec).trial.n == 90  # AVAL itself is right
    assert "11 years of follow-up" in suspicions(with_aval(with_cell("ADT", date(2031, 3, 4), adtte)), spec)


def test_far_dates_that_many_share():
    assert "years of follow-up or more" in suspicions(with_cell("time", date(2050, 1, 1), who=c("event") == 0))
    most = with_cell("origin", date(1900, 1, 1), who=c("id") > "S020")
    assert "column 'origin': a date cannot be true" in refusal(most) and "1900-01-01" in refusal(most)
    no_cutoff = DATED.with_columns(cutoff=date(2099, 12, 31))
    assert "cuts off no follow-up" in suspicions(no_cutoff, {"comparators": ["rpsftm"]})


def test_a_switch_date_that_would_be_lost():
    assert "mistyped year" in suspicions(with_cell("switch_time", date(2102, 3, 4)))
    assert "day numbers" in refusal(DATED.with_columns(c("switch_time").to_physical() + 25_569))
    compact = DATED.with_columns(pl.col(pl.Date).dt.strftime("%Y%m%d").fill_null("99999999"))
    assert "not a date" in refusal(compact) and not suspicions(compact, {"data": {"missing_values": "99999999"}})


@pytest.mark.parametrize(
    ("name", "held", "given", "words"),
    [
        ("DOSE", "0", "50", "add DOSE: {above: 0}"),
        ("EXDOSE", "0 mg", "50 mg", 'add EXDOSE: {not: ["0 mg"]}'),
        ("EXDOSE", None, "50", "If nothing was given then, add EXDOSE: {above: 0}"),
        ("EXDOSE", "0 mg/m2", "50 mg/m2", 'add EXDOSE: {not: ["0 mg/m2"]}'),
        ("EXDOSE", "HELD", "50", "add EXDOSE: {not: [HELD]}"),
        ("ECMOOD", "SCHEDULED", "PERFORMED", "add ECMOOD: {not: [SCHEDULED]}"),
    ],
)
def test_a_held_dose_however_it_is_marked(tmp_path, name, held, given, words):
    spec = with_table(tmp_path, [("2019-12-05", held), ("2019-12-09", given)], ["ASTDT", name], {"first": "ASTDT"})
    assert words in suspicions(DATED, spec) and value_of(spec) == 5
    spec["data"]["derive"]["X"]["where"] = yaml.safe_load(words.partition("add ")[2])
    assert not suspicions(DATED, spec) and value_of(spec) == 9


def test_an_option_that_leaves_a_switcher_with_no_row_is_reported(tmp_path):
    for row, rule in (((None,), {"undated": "ignore"}), (("2011-12-05",), {"after_origin": True})):
        spec = with_table(tmp_path, [row], ["ASTDT"], {"first": "ASTDT", **rule})
        assert "means never, for 1 subject whose only rows" in load_with_spec(DATED, spec).account.notes[-1].message


@pytest.mark.parametrize(("name", "readers"), [("PARQUAL", [None, "Central"]), ("PARCAT1", "ab"), ("OTHER", "ab")])
def test_two_readers_however_they_are_marked(tmp_path, name, readers):
    rows = [(f"2019-12-0{5 + i}", "PFS", 0, reader) for i, reader in enumerate(readers)]
    assert "several assessors" in suspicions(
        DATED, with_table(tmp_path, rows, ["ADT", "PARAMCD", "CNSR", name], {"first": "ADT"})
    )


def test_labels_that_are_made_of_ids_are_withheld():
    pairs = DATED.with_columns(pair=c("id").str.join("+").over(pl.int_range(pl.len()) // 2))
    assert load_with_spec(pairs, {"analysis": {"strata": ["pair"]}}).account.strata[0] == "pair: level 1"


def test_a_far_adt_beside_a_right_aval_stops_nothing_and_a_far_aval_alone_is_suspect():
    adtte = DATED.select("id", "event", "arm", ADT="time", STARTDT="origin")
    adtte = adtte.with_columns(AVAL=(c("ADT") - c("STARTDT")).dt.total_days() + 1)
    spec = {"data": {"columns": {"time": "AVAL", "switch_time": None}, "time_unit": "days"}}
    assert not suspicions(with_cell("ADT", date(2099, 12, 31), adtte, c("AVAL") > 300), spec)
    assert "79 years of follow-up" in suspicions(with_cell("AVAL", 29_000, adtte.drop("ADT")), spec)


def test_a_dose_that_is_given_as_a_range_is_not_filtered_out(tmp_path):
    rows = [("2019-12-03", "0", None), ("2019-12-05", None, "100-200"), ("2019-12-09", "50", None)]
    spec = with_table(tmp_path, rows, ["ASTDT", "EXDOSE", "EXDOSTXT"], {"first": "ASTDT"})
    assert "add EXDOSE: {not: [0]} to" in suspicions(DATED, spec) and "above" not in suspicions(DATED, spec)


def test_an_offset_from_utc_orders_two_values(tmp_path):
    rows = [("2019-11-30T10:00+02:00", 1), ("2019-11-30T09:00Z", 2)]
    assert value_of(with_table(tmp_path, rows, ["ADTM", "AVAL"], {"value": "AVAL", "at": "ADTM"})) == 2

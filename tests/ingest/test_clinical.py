"""Situations from real clinical tables: each is read rightly, or stops with a remedy that then gives R's values."""

import re
import shutil
from pathlib import Path

import polars as pl
import pytest
import yaml

import ivsw_cli
from ivsw_cli.spec.alternatives import merged
from tests.ingest.reading import counts, draft, refusal
from tests.support import DATA

CLINICAL = DATA / "faults" / "clinical"


def data_of(name):
    return next(path for path in sorted((CLINICAL / name).iterdir()) if path.stem in ("adtte", "trial"))


def spec_of(name, **data):
    spec = yaml.safe_load((CLINICAL / name / "spec.yaml").read_bytes())
    return merged(spec, {"data": data}) if data else spec


def results_of(name, **data):
    return ivsw_cli.estimate(data_of(name), spec_of(name, **data)).to_dict()


def assert_right(name, results):
    right = (CLINICAL / name / "right.txt").read_text(encoding="utf-8")
    stated = re.search(r"subjects (\d+), events (\d+), switches before exit (\d+)", right).groups()
    found = counts(results)
    assert [found[i] + found[i + 1] for i in (0, 2, 4)] == list(map(int, stated))
    for method in ("itt", "censor-at-switch", "as-treated"):
        ratio = float(re.search(rf"{method} (\d\.\d+)", right)[1])
        assert results["comparators"][method]["hazard_ratio"] == pytest.approx(ratio, abs=5.1e-5)
    assert not suspicions(results)


def suspicions(results):
    return " ".join(x["message"] for x in results["warnings"] + results["advice"] if x["code"].startswith("suspect"))


def began_another(results):
    return [results["trial"]["other_therapy"][arm]["subjects"] for arm in ("experimental", "control")]


@pytest.mark.parametrize(
    "name",
    [
        *("dtype-null", "dtype-empty-string", "null-filter-switch", "null-filter-other-therapy", "compact-dates"),
        *("cjk-dates", "spss-sav", "surv-column", "same-day-times", "partial-lab-date"),
    ],
)
def test_read_as_it_stands_and_the_bundle_verifies(ivsw, name):
    assert_right(name, results_of(name))
    assert ivsw("estimate", data_of(name), "-c", CLINICAL / name / "spec.yaml", "--no-figures").code == 0
    assert ivsw("verify", "ivsw-results", "--strict").code == 0


def rule(name, **keys):
    return {"derive": {name: keys}}


STOPS = {  # what the message says, and the change to the spec that it offers
    "cens-is-event": ("`event_value: 1` gives 120 subjects, 77 events, 34 switches", {"event_value": 1}),
    "event-on-every-row": ("`event_on_every_row: true` gives 120 subjects, 79 events", {"event_on_every_row": True}),
    "below-limit-series": ("(16 rows in all). Set data.derive.MRK.below_limit", rule("MRK", below_limit="half")),
    "prior-therapy": ("32 switches before the end of follow-up, 15 other therapies", rule("OT", after_origin=True)),
    "study-day-from-first-dose": ("first dose (lines 2, 3", rule("XODT", first="ASTDT")),
    "baseline-after-randomisation": (
        "{from: adlb.csv, where: {PARAMCD: MRK, ABLFL: Y}, value: AVAL}",
        rule("MRK", where={"ABLFL": "Y"}, at=None),
    ),
    "placeholder-end-date": (
        "set data.missing_values to [01-01-2995, 01-01-2997, 01-01-2999]",
        {"missing_values": ["01-01-2995", "01-01-2997", "01-01-2999"], "missing": "exclude"},
    ),
}


@pytest.mark.parametrize("name", STOPS)
def test_it_stops_and_the_remedy_gives_the_right_answer(name):
    words, remedy = STOPS[name]
    assert words in refusal(data_of(name), spec_of(name))
    assert_right(name, results_of(name, **remedy))


WARNS = {
    "zero-dose-rows": (
        "add EXDOSE: {above: 0} to data.derive.XODT.where",
        rule("XODT", where={"EXDOSE": {"above": 0}}),
    ),
    "ongoing-exposure": ("set data.derive.XODT.undated to ongoing", rule("XODT", undated="ongoing")),
    "placeholder-covariate": (
        "set data.missing_values to [-99, -98, -96]",
        {"missing_values": [-99, -98, -96], "missing": "exclude"},
    ),
}


@pytest.mark.parametrize("name", WARNS)
def test_it_warns_under_version_3_and_the_remedy_gives_the_right_answer(name):
    words, remedy = WARNS[name]
    released, latest = (ivsw_cli.estimate(data_of(name), spec_of(name) | {"spec_version": v}).to_dict() for v in (2, 3))
    assert words in released["advice"][0]["message"] and not released["warnings"]
    assert words in latest["warnings"][0]["message"]
    assert_right(name, results_of(name, **remedy))


@pytest.mark.parametrize(
    ("name", "words", "remedy", "psi"),
    [
        ("imputed-rows", "add DTYPE: {empty: true}", rule("MRK", where={"DTYPE": {"empty": True}}), -0.0200),
        ("two-readers", "'CENTRAL' in 101 rows", rule("PD", where={"PARQUAL": "INVESTIGATOR"}), -0.9129),
        ("two-readers", "data.derive.PD.where.PARQUAL", rule("PD", where={"PARQUAL": {"not": ["Central"]}}), -0.9129),
    ],
)
def test_rows_that_move_two_stage_estimation(name, words, remedy, psi):
    assert words in suspicions(results_of(name))
    results = results_of(name, **remedy)
    assert results["comparators"]["two-stage"]["psi"] == pytest.approx(psi, abs=5.1e-5) and not suspicions(results)


def test_prior_therapy_is_left_out_by_its_flag_or_its_date():
    assert began_another(results_of("null-filter-other-therapy")) == [15, 0]
    assert began_another(results_of("prior-therapy", **rule("OT", after_origin=True))) == [15, 0]


def test_an_empty_end_date_is_a_question_with_the_counts_of_each_answer():
    message = refusal(data_of("ongoing-exposure"), spec_of("ongoing-exposure", **rule("XODT", undated="refuse")))
    assert "`undated: ongoing` gives 120 subjects, 77 events, 17 switches" in message
    assert "`undated: ignore` gives 120 subjects, 77 events, 27 switches" in message


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("buddhist-years-mixed", ["trial.csv, column 'end_date'", "Buddhist era", "'S008', 'S041', 'S069', 'S075'"]),
        ("placeholder-switch-date", ["column 'xo_date'", "placeholder", "'S014'", "'01-01-2999'"]),
        ("excel-swapped-silent", ["column 'end_date'", "day and month swapped", "id 'S002', 'S003'"]),
        ("excel-half-converted", ["column 'rand_date'", "day and month swapped"]),
    ],
)
def test_what_cannot_be_true_stops_with_its_cause(name, words):
    message = refusal(data_of(name), spec_of(name))
    assert all(word in message for word in words) and "negative" not in message, message


def test_a_flagged_switch_whose_placeholder_is_made_missing_does_not_become_no_switch():
    name = "placeholder-switch-date"
    assert "the switch flag is true with no switch time" in refusal(
        data_of(name), spec_of(name, missing_values="01-01-2999")
    )


def test_a_strict_workbook_and_a_zone_in_lower_case():
    assert "Strict Open XML workbook" in refusal(data_of("strict-xlsx"))
    assert sum(counts(ivsw_cli.estimate(data_of("r-zone-lowercase")).to_dict())[:2]) == 100


def test_init_takes_the_time_and_the_event_from_a_surv_column():
    columns = yaml.safe_load(draft(data_of("surv-column")).text)["data"]["columns"]
    assert (columns["time"], columns["event"]) == ("os.time", "os.status")


def suggested(path, name, **answers):
    text = draft(path, where__PARAMCD="OS", experimental_arm="Newdrug", **answers).text
    return yaml.safe_load(re.search(rf"^# +{name}: (.*)$", text, re.M)[1])


def test_init_suggests_the_filters():
    assert suggested(data_of("zero-dose-rows"), "switch_time")["where"] == {"EXTRT": "Newdrug", "EXDOSE": {"above": 0}}
    assert suggested(data_of("null-filter-switch"), "switch_time")["where"]["EXSTAT"] == {"not": ["NOT DONE"]}
    assert suggested(data_of("imputed-rows"), "MRK")["where"]["DTYPE"] == {"empty": True}
    assert suggested(data_of("two-readers"), "progression_time")["where"]["PARQUAL"] == "TODO"
    assert suggested(data_of("prior-therapy"), "other_therapy_time")["after_origin"] is True
    assert suggested(data_of("below-limit-series"), "MRK")["below_limit"] == "TODO"
    assert suggested(data_of("same-day-times"), "MRK")["at"] == "ADTM"


@pytest.fixture
def library(tmp_path):
    """An ADTTE with the endpoints OS, PFS2 and PFSINV, and an ADSL with a flag for death."""
    folder = Path(shutil.copytree(CLINICAL / "two-readers", tmp_path / "library"))
    adtte = pl.read_csv(folder / "adtte.csv")
    names = {"CENTRAL": "PFS2", "INVESTIGATOR": "PFSINV"}
    adtte.with_columns(PARAMCD=pl.col("PARQUAL").replace_strict(names, default="OS")).drop("PARQUAL").write_csv(
        folder / "adtte.csv"
    )
    died = adtte.filter(PARAMCD="OS", CNSR=0)["USUBJID"].to_list()[1:]
    adsl = pl.read_csv(folder / "adsl.csv")
    adsl.with_columns(DTHFL=pl.when(pl.col("USUBJID").is_in(died)).then(pl.lit("Y"))).write_csv(folder / "adsl.csv")
    return folder / "adtte.csv"


def test_init_does_not_take_the_second_progression_for_the_first(library):
    assert suggested(library, "progression_time", columns__censored="CNSR")["where"]["PARAMCD"] == "PFSINV"


def test_init_holds_the_flag_for_death_against_cnsr_only_if_the_endpoint_is_death(library):
    assert "data.columns.event" in draft(library, where__PARAMCD="OS").questions
    assert "data.columns.event" not in draft(library, where__PARAMCD="PFSINV").questions


def test_init_asks_whose_assessment_is_the_endpoint_and_check_refuses_both():
    assert "data.where.PARQUAL" in draft(data_of("two-readers"), where__PARAMCD="PFS").questions
    both = spec_of("two-readers", where={"PARAMCD": "PFS"}, treated_holds="from-visit")
    assert "several assessors" in refusal(data_of("two-readers"), both)


@pytest.mark.parametrize("terms", ["crossed", "main"])
@pytest.mark.parametrize("column", ["id", "screening_number"])
def test_no_id_enters_a_bundle(ivsw, column, terms):
    folder = DATA / "faults" / "ids-in-bundle"
    pl.read_csv(folder / "trial.csv").with_columns(screening_number="id").write_csv("trial.csv")
    spec = yaml.safe_load((folder / "spec.yaml").read_text())
    spec["analysis"] |= {"strata": [column], "strata_terms": terms}
    spec |= {"comparators": ["itt", "ipe", "ipcw"], "ipe": {"recensor": False}, "ipcw": {"covariates": [column]}}
    Path("spec.yaml").write_text(yaml.safe_dump(spec))
    assert ivsw("estimate", "trial.csv", "-c", "spec.yaml", "--no-figures").code == 0
    written = "".join(path.read_text(encoding="utf-8") for path in Path("ivsw-results").iterdir())
    assert f"{column}: level 40" in written and not re.search(r"(?i)PT\d{4}Q", written)

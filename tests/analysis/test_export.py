"""`ivsw export` gives another program all that it needs to repeat a method's last step."""

import warnings
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import yaml
from scipy import stats

import ivsw_cli
from ivsw_cli.simulation.trial_file import as_frame
from tests.support import VERSION_2, simulated

MARKER = {"covariates": ["marker"]}
SPEC = {
    **VERSION_2,
    "analysis": {"bootstrap": 30, "draws": 20, "adjust_for": "risk", "restricted_mean_until": 9},
    **dict.fromkeys(("ipcw", "msm", "two_stage", "two_stage_g"), MARKER),
}


@pytest.fixture
def export(ivsw):
    frame = as_frame(simulated("oncology-multiplicative", 160))
    frame.with_columns(pl.col("id").cast(str).str.zfill(4)).write_csv("trial.csv")
    Path("spec.yaml").write_text(yaml.safe_dump(SPEC))
    return lambda method, *more: ivsw("export", "trial.csv", "-c", "spec.yaml", "--method", method, *more)


def table(name):
    return pl.read_csv(f"ivsw-export/{name}.csv", schema_overrides={"id": str}, infer_schema_length=None)


@pytest.mark.parametrize(
    "name", ["itt", "rpsftm", "ipe", "ipcw", "msm", "two-stage", "two-stage-without-recensoring", "two-stage-g"]
)
def test_lifelines_refits_the_rows_to_the_reported_hazard_ratio(export, name):
    assert export(name).code == 0
    results = ivsw_cli.estimate(
        "trial.csv", SPEC | {"comparators": name.removesuffix("-without-recensoring")}
    ).to_dict()
    rows = table("rows")
    assert (rows["id"][0], rows["subject"][0]) == ("0001", "id 0001")
    if "time" in rows:
        rows = rows.rename({"time": "stop"}).with_columns(start=0.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import pandas as pd
        from lifelines import CoxTimeVaryingFitter

        columns = pd.DataFrame(rows.drop("id", "subject", "stratum").to_dict(as_series=False))
        theirs = CoxTimeVaryingFitter().fit(columns, "event", weights_col="weight", fit_options={"precision": 1e-12})
    reported = results["comparison"]["methods"][name]["hazard_ratio"]["estimate"]
    assert theirs.hazard_ratios_["experimental"] == pytest.approx(reported, rel=1e-5)


def test_the_replicates_give_the_reported_intervals(export):
    assert export("two-stage").code == 0
    found = ivsw_cli.estimate("trial.csv", SPEC | {"comparators": "two-stage"}).to_dict()["comparison"]["methods"][
        "two-stage"
    ]
    replicates, ratio, gain = table("replicates"), found["hazard_ratio"], found["restricted_mean"]["difference"]
    t = stats.t.ppf(0.975, 29)
    assert np.log(ratio["upper"] / ratio["estimate"]) == pytest.approx(t * replicates["log_hazard_ratio"].std())
    assert gain["upper"] - gain["estimate"] == pytest.approx(t * replicates["restricted_mean_difference"].std())
    control = table("curves").filter(pl.col("arm") == "control")
    area = control["survival"][:-1] @ np.diff(np.minimum(control["time"].to_numpy(), 9))
    assert area == pytest.approx(found["restricted_mean"]["control"]["estimate"])
    assert table("replicate_curves")["replicate"].n_unique() == 30


@pytest.mark.parametrize("name", ["scsm", "structural-hr"])
def test_a_method_without_rows_gives_its_curves(export, name):
    assert export(name).code == 0
    assert {path.stem for path in Path("ivsw-export").glob("*.csv")} == {"curves", "replicates", "replicate_curves"}


def test_subjects_rows_stay_out_of_bundles(export, ivsw):
    ivsw("estimate", "trial.csv", "-c", "spec.yaml", "--no-figures")
    assert [export("itt", "--out", out).code for out in ("ivsw-results", "ivsw-results/rows")] == [2, 2]
    unknown = export("per-protocol")
    assert unknown.code == 2 and "two-stage" in unknown.text

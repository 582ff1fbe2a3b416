"""Each check: what is run, on which stored synthetic trial, and where its expected value comes from."""

import json
import math
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, reduce
from operator import getitem
from pathlib import Path
from typing import Any

from ivsw_cli.analysis.findings import analyse
from ivsw_cli.analysis.request import load_with_spec
from ivsw_cli.bundle.estimate import write_bundle
from ivsw_cli.bundle.verify import verify
from ivsw_cli.common.progress import silent
from ivsw_cli.common.resources import bundled
from ivsw_cli.results.record import to_plain

REFERENCE = bundled("tests/data/reference")
COVARIATES = {"covariates": ["risk", "marker"]}
WEIGHTED, STAGED = COVARIATES | {"stabilise": ["risk"]}, COVARIATES | {"offset": 1}
SIMPLE = ("itt", "exclude-switchers", "censor-at-switch", "as-treated")
FORMATS = {
    "CSV": "adam/same_trial.csv",
    "sas7bdat": "formats/same_trial.sas7bdat",
    "Stata": "formats/same_trial.dta",
    "Excel": "formats/same_trial.xlsx",
    "Parquet": "formats/same_trial.parquet",
    "Dataset-JSON": "formats/same_trial.json",
    "R data": "formats/same_trial.RData",
    "XPT, as ADaM": "adam/adtte.xpt",
}
READ_AS: dict[str, dict[str, Any]] = {
    "R data": {"experimental_arm": "M\u00e9dicament", "event_value": "Dead", "sheet": "trial"},
    "XPT, as ADaM": {
        "columns": {
            "id": "USUBJID",
            "time": "ADT",
            "censored": "CNSR",
            "arm": "TRT01P",
            "switch_time": "XODT",
            "origin": "RANDDT",
        },
        "experimental_arm": "Drug A",
        "where": {"PARAMCD": "OS"},
        "join": "adsl.xpt",
    },
}


@dataclass(frozen=True)
class Check:
    name: str
    source: str  # of the expected value
    expected: float
    tolerance: float
    find: Callable[[], float]


def _stored(name: str) -> Any:
    return json.loads((REFERENCE / name).read_text(encoding="utf-8"))


def _analysis(data: str, spec: Mapping[str, Any], **analysis: Any) -> Callable[..., Callable[[], float]]:
    """From the keys that lead to a value in results.json, a function that finds it. The analysis is run once."""

    @cache
    def results() -> Any:
        request = load_with_spec(REFERENCE / data, {**spec, "analysis": {"draws": 20, **analysis}})
        return to_plain(analyse(request).results)

    return lambda *keys: lambda: float(reduce(getitem, keys, results()))


def _model() -> Iterator[Check]:
    r, source = _stored("two_way.ivsacim.json"), "R, ivsacim 2.1.0"
    at = _analysis(
        "two_way.csv", {}, tau=r["tau"], person_time="event-grid", switch_at_event_time="new", draws=r["draws"]
    )
    for name, key in (("B(tau)", "estimate"), ("B(tau), se", "se")):
        yield Check(f"scsm: {name}", source, r[key][-1], 1e-10, at("curve", "at", -1, key))
    for name, key, own in (("constant effect", "beta", "estimate"), ("constant effect, se", "beta_se", "se")):
        yield Check(f"scsm: {name}", source, r[key], 1e-10, at("constant_effect", own))
    p = r["p_no_effect"]  # R drew other multipliers, so allow four standard errors of the difference
    allowed = 4 * math.sqrt(2 * p * (1 - p) / r["draws"])
    yield Check("scsm: p-value of no effect", source, p, allowed, at("tests", "no_effect", "p_value"))
    # R has neither of these.
    r = _stored("two_way.prototype.json")
    at = _analysis("two_way.csv", {}, tau=2)
    yield Check("scsm-robust: effect", r["software"], r["robust"], 1e-6, at("robust_constant_effect", "estimate"))
    at = _analysis("two_way.csv", {"comparators": "structural-hr"})
    ratio = at("comparators", "structural-hr", "hazard_ratio")
    yield Check("structural-hr: hazard ratio", r["software"], r["structural"], 1e-5, ratio)


def _established() -> Iterator[Check]:
    r, options = _stored("visits.trtswitch.json"), _stored("visits.options.trtswitch.json")
    names = ("ipe", "ipcw", "msm", "two-stage", "two-stage-g")
    spec = {
        "comparators": ["rpsftm", *names],
        "ipcw": WEIGHTED,
        "msm": WEIGHTED,
        "two_stage": STAGED,
        "two_stage_g": STAGED,
    }
    at, source = _analysis("visits.csv", spec, adjust_for="risk"), f"R, {r['software']}"
    yield Check("rpsftm: psi", source, options["rpsftm_logrank"]["psi"], 1e-5, at("comparators", "rpsftm", "psi"))
    for name in names:
        expected = r[name.replace("-", "_")]
        second = ("psi", "psi") if "psi" in expected else ("upper", "upper limit")
        for key, words in (("hazard_ratio", "hazard ratio"), second):
            yield Check(f"{name}: {words}", source, expected[key], 1e-5, at("comparators", name, key))
    at = _analysis(
        "visits.csv",
        {"comparators": "ipcw", "ipcw": WEIGHTED | {"model": "logistic", "firth": True}},
        adjust_for="risk",
    )
    ratio = at("comparators", "ipcw", "hazard_ratio")
    yield Check("ipcw, Firth: hazard ratio", source, options["ipcw_firth"]["hazard_ratio"], 1e-5, ratio)


def _simple_and_formats() -> Iterator[Check]:
    r = _stored("same_trial.survival.json")
    at, source = _analysis(FORMATS["CSV"], {"comparators": SIMPLE}), f"R, {r['software']}"
    for name in SIMPLE:
        yield Check(f"{name}: hazard ratio", source, r[name], 1e-8, at("comparators", name, "hazard_ratio"))
    yield Check("log-rank: chi-square", source, r["log-rank"], 1e-8, at("intention_to_treat", "logrank", "chi_square"))
    for kind, path in FORMATS.items():  # this ratio needs every time, event, arm and switch
        at = _analysis(path, {"comparators": "as-treated", "data": READ_AS.get(kind, {})})
        ratio = at("comparators", "as-treated", "hazard_ratio")
        yield Check(f"{kind}: as-treated ratio", source, r["as-treated"], 1e-8, ratio)


def _bundle() -> float:
    """How many faults `verify`, on one worker, finds in a whole bundle from two."""
    spec = {
        "spec_version": 2,
        "data": {"synthetic": True},
        "analysis": {"primary": "censor-at-switch", "bootstrap": 500, "draws": 200},
        "comparators": "itt",
        "report": {"formats": ["html", "docx"]},
    }
    with tempfile.TemporaryDirectory() as scratch:
        request = load_with_spec(Path(shutil.copy(REFERENCE / FORMATS["CSV"], scratch)), spec)
        write_bundle(Path(scratch, "bundle"), analyse(request, workers=2), request.spec, request.inputs, True, silent)
        verdict = verify(Path(scratch, "bundle"), {"data": Path(scratch, "same_trial.csv")})
    return len(verdict.findings) + len(verdict.differences)


def _whole() -> Iterator[Check]:
    yield Check("Bundle, 2 workers: faults", "ivsw verify", 0, 0, _bundle)


GROUPS: dict[str, Callable[[], Iterator[Check]]] = {
    "The SCSM": _model,
    "The established methods": _established,
    "The simple methods, and each format": _simple_and_formats,
    "A whole bundle": _whole,
}

"""The usual methods, on the same trial. One that cannot be fitted gives its reason instead."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from ivsw_cli.analysis.sections import inversion_section
from ivsw_cli.errors import FitError
from ivsw_cli.numerics.inversion import Inversion
from ivsw_cli.numerics.normal import Wald
from ivsw_cli.spec import RpsftmSpec
from ivsw_cli.survival.cox import cox
from ivsw_cli.survival.naive import SAMPLES
from ivsw_cli.survival.rpsftm import Rpsftm
from ivsw_cli.trial import Trial

LABELS = {
    "itt": "Intention to treat",
    "exclude-switchers": "Excluding switchers",
    "censor-at-switch": "Censoring at the switch",
    "as-treated": "Time-varying treatment",
    "rpsftm": "RPSFTM",
}


@dataclass(frozen=True)
class Comparisons:
    sections: dict[str, dict[str, Any]]
    psi: Inversion | None


def compare(trial: Trial, names: Iterable[str], options: RpsftmSpec, level: float) -> Comparisons:
    sections, psi = {}, None
    for name in dict.fromkeys(names):
        section = {"label": LABELS[name], "selection_bias": name not in ("itt", "rpsftm"), "reason": None}
        section |= _ratio(None)
        try:
            if name == "rpsftm":
                model = Rpsftm(trial, options.recensor)
                psi = model.solve(*options.psi_range, level)
                section |= _psi(psi, options)
                section |= _adjusted_ratio(model, psi, level)
            else:
                section |= _ratio(cox(SAMPLES[name](trial), level))
        except FitError as failure:
            section["reason"] = str(failure)
        sections[name] = section
    return Comparisons(sections, psi)


def _ratio(log_ratio: Wald | None) -> dict[str, Any]:
    keys = {"hazard_ratio": "estimate", "lower": "lower", "upper": "upper"}
    if log_ratio is None:
        return dict.fromkeys((*keys, "p_value"))
    logs = {key: getattr(log_ratio, name) for key, name in keys.items()}
    return {key: math.exp(x) if abs(x) < 700 else None for key, x in logs.items()} | {"p_value": log_ratio.p_value}


def _chosen_root(psi: Inversion) -> float | None:
    """z is a step function, and may wobble across zero. Within one interval, take the middle crossing."""
    return psi.roots[len(psi.roots) // 2] if psi.contains(*psi.roots) and len(psi.roots) % 2 else psi.estimate


def _psi(psi: Inversion, options: RpsftmSpec) -> dict[str, Any]:
    found = inversion_section(psi)
    del found["estimate"]
    return {
        "psi": _chosen_root(psi),
        "psi_lower": found.pop("lower"),
        "psi_upper": found.pop("upper"),
        **found,
        "recensored": options.recensor,
        "events_lost_to_recensoring": None,
        "events_lost_estimating_psi": None,
    }


def _adjusted_ratio(model: Rpsftm, psi: Inversion, level: float) -> dict[str, Any]:
    if not psi.roots:
        raise FitError("z(psi) has no root in the range searched. Widen rpsftm.psi_range.")
    if (root := _chosen_root(psi)) is None:
        raise FitError(f"z(psi) has {len(psi.roots)} roots, so there is no single estimate.")
    adjusted = model.hazard_ratio(root, level)
    arms = ("control", "experimental")
    return _ratio(adjusted.log_hazard_ratio) | {
        "events_lost_to_recensoring": dict(zip(arms, adjusted.events_lost, strict=True)),
        "events_lost_estimating_psi": dict(zip(arms, adjusted.events_lost_estimating_psi, strict=True)),
    }

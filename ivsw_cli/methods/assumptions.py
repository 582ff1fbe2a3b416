"""What a sensitivity analysis varies, and the values that it tries."""

from dataclasses import dataclass

import numpy as np

from ivsw_cli.spec.model import Spec
from ivsw_cli.trial import Trial

AUTO_SWITCHER_EFFECTS = (0.0, 0.25, 0.5, 0.75, 1.0, 1.25, 1.5)


@dataclass(frozen=True)
class SensitivityAssumption:
    direct_effect: float = 0.0  # the hazard that assignment itself adds
    switcher_effect: float = 1.0  # in control patients who switch, as a multiple of the effect
    switch_benefit: float = 1.0  # the share of the estimated effect of switching that is real
    tau: float | None = None  # another time at which the analysis ends


def assumed_values(trial: Trial, spec: Spec) -> dict[str, list[float]]:
    """Return the values to try for each sensitivity parameter that the spec varies, except `switch_benefit`."""
    asked, values = spec.sensitivity, dict[str, list[float]]()
    if direct := asked.direct_effect or "auto" * asked.estimate_direct_effect:
        rate = max(trial.event[own].sum() / trial.time[own].sum() for own in (trial.arm, ~trial.arm))
        values["direct_effect"] = symmetric_round_values(rate / 2) if isinstance(direct, str) else list(direct)
    if asked.switcher_effect:
        values["switcher_effect"] = switcher_effects(spec)
    if asked.tau:
        values["tau"] = sensitivity_taus(trial, spec, np.inf)
    return values


def sensitivity_taus(trial: Trial, spec: Spec, tau: float) -> list[float]:
    """Under auto, the quartiles of the events up to tau, and the tertiles of those after it."""
    if spec.sensitivity.tau != "auto":
        return [trial.snap_to_exit_time(time) for time in spec.sensitivity.tau]
    events = trial.time[trial.event]
    parts = (events[events <= tau], (0.25, 0.5, 0.75)), (events[events > tau], (1 / 3, 2 / 3))
    return [x for own, shares in parts if len(own) for x in np.quantile(own, shares, method="inverted_cdf").tolist()]


def switcher_effects(spec: Spec) -> list[float]:
    asked = spec.sensitivity.switcher_effect
    return sorted({1.0, *(AUTO_SWITCHER_EFFECTS if asked == "auto" else asked)}) if asked else []


def symmetric_round_values(reach: float) -> list[float]:
    """Nine round values, evenly spaced about zero, that reach at least this far."""
    power = 10 ** np.floor(np.log10(reach / 4))
    step = power * next(m for m in (1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10) if m * power * 4 >= reach * (1 - 1e-9))
    return [float(f"{i * step:.6g}") for i in range(-4, 5)]

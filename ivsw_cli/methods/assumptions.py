"""What a sensitivity analysis varies, and the values that it tries."""

from dataclasses import dataclass

import numpy as np

from ivsw_cli.spec.model import Spec
from ivsw_cli.trial import Trial

AUTO_SWITCHER_EFFECTS = (0.0, 0.25, 0.5, 0.75, 1.0, 1.25, 1.5)
ROUND_STEPS = (1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10)


@dataclass(frozen=True)
class SensitivityAssumption:
    """The assumptions of one sensitivity analysis. The defaults are those of the main analysis."""

    direct_effect: float = 0.0  # the hazard that assignment itself adds
    switcher_effect: float = 1.0  # the effect in control patients who switch, as a multiple of the main one
    switch_benefit: float = 1.0  # the share of the estimated effect of switching that is real
    tau: float | None = None  # another time at which the analysis ends


def assumed_values(trial: Trial, spec: Spec) -> dict[str, list[float]]:
    """Return the values to try for each sensitivity parameter that the spec varies, except `switch_benefit`.

    Automatic direct effects of assignment span half the larger arm's event rate, on either side of zero.
    """
    asked = spec.sensitivity
    values: dict[str, list[float]] = {}
    if asked.direct_effect and asked.direct_effect != "auto":
        values["direct_effect"] = list(asked.direct_effect)
    elif asked.direct_effect or asked.estimate_direct_effect:
        event_rate = max(trial.event[in_arm].sum() / trial.time[in_arm].sum() for in_arm in (trial.arm, ~trial.arm))
        values["direct_effect"] = symmetric_round_values(event_rate / 2)
    if asked.switcher_effect:
        values["switcher_effect"] = switcher_effects(spec)
    if asked.tau:
        values["tau"] = sensitivity_taus(trial, spec, np.inf)
    return values


def sensitivity_taus(trial: Trial, spec: Spec, tau: float) -> list[float]:
    """Return the other times at which a sensitivity analysis ends the analysis period, whose main end is `tau`.

    They are those in the spec or, under `auto`, the quartiles of the event times up to `tau` and the tertiles of later
    ones.

    A time in the spec is matched to any recorded time that differs from it only by rounding.
    """
    if spec.sensitivity.tau != "auto":
        return [trial.snap_to_exit_time(time) for time in spec.sensitivity.tau]
    event_times = trial.time[trial.event]
    earlier = event_times[event_times <= tau]
    later = event_times[event_times > tau]
    taus: list[float] = []
    if len(earlier):
        taus += np.quantile(earlier, (0.25, 0.5, 0.75), method="inverted_cdf").tolist()
    if len(later):
        taus += np.quantile(later, (1 / 3, 2 / 3), method="inverted_cdf").tolist()
    return taus


def switcher_effects(spec: Spec) -> list[float]:
    """Return the multiples of the treatment effect to assume for control patients who switch, with 1 always among them.

    The list is empty if the spec asks for no such sensitivity analysis.
    """
    asked = spec.sensitivity.switcher_effect
    if not asked:
        return []
    return sorted({1.0, *(AUTO_SWITCHER_EFFECTS if asked == "auto" else asked)})


def symmetric_round_values(reach: float) -> list[float]:
    """Return nine round numbers, evenly spaced about zero, that extend at least as far as `reach` on each side.

    There are four on each side. Their spacing is the smallest that is enough, among the round multiples in ROUND_STEPS
    times a power of ten.
    """
    power_of_ten = 10 ** np.floor(np.log10(reach / 4))
    multiple = next(step for step in ROUND_STEPS if step * power_of_ten * 4 >= reach * (1 - 1e-9))
    spacing = power_of_ten * multiple
    return [float(f"{position * spacing:.6g}") for position in range(-4, 5)]

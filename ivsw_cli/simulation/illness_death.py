"""Trials that look like oncology: progression, then death, with a marker measured at visits.

Everything but death happens at a visit, and holds until the next. Decisions rest on the marker of the row that ends.
The same seed gives the same subjects whether or not they may switch.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from ivsw_cli.numerics.arrays import Flags, Floats
from ivsw_cli.simulation.disease import Chance, IllnessDeath, Weibull


@dataclass(frozen=True)
class Course:
    """Without censoring. A time is infinite if it had not come by the last visit."""

    death: Floats
    progression: Floats
    switch: Floats
    other_therapy: Floats
    marker: Floats  # (visits, n), from each visit on


def cumulative_hazard(law: Weibull, time: Floats | float) -> Floats:
    return np.log(2) * (np.asarray(time) / law.median) ** law.shape


def _time_at(law: Weibull, hazard: Floats) -> Floats:
    return law.median * (hazard / np.log(2)) ** (1 / law.shape)


def _chance(law: Chance, base: Floats, risk: Floats, frailty: Floats, marker: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return expit(logit(base) + law.risk * risk + law.unmeasured * frailty + law.marker * marker)


def live(
    design: IllnessDeath,
    arm: Flags,
    high_risk: Flags,
    end: float,
    rng: np.random.Generator,
    switching: bool,
    other_therapy: bool,
) -> Course:
    """Follow everyone to `end`. Under a time ratio the course is lived untreated, and then stretched."""
    n, step, effect, prognosis = len(arm), design.visits_every, design.effect, design.prognosis
    stretch = effect.size if effect.kind == "time-ratio" else 1.0
    visits = int(np.ceil(end / step / min(stretch, 1))) + 1
    risk, frailty = high_risk.astype(float) - 0.5, rng.standard_normal(n)
    to_progress, to_die, to_die_anyway = rng.standard_exponential((3, n))
    own = np.exp(prognosis.risk * risk + prognosis.unmeasured * frailty)
    death, progression, switch, other = np.full((4, n), np.inf)
    marker, level = np.empty((visits, n)), rng.standard_normal(n)
    for k in range(visits):
        now, (to_switch, to_start), noise = k * step, rng.random((2, n)), rng.standard_normal(n)
        alive, marker[k] = np.isinf(death), level
        progression[alive & np.isinf(progression) & (to_progress <= 0)] = now
        progressed, just = progression <= now, progression == now
        crosses, starts = (
            alive
            & progressed
            & (law.within is None or now - progression <= law.within + 1e-9 * step)
            & (draw < _chance(law, np.where(just, law.at_progression, law.later), risk, frailty, marker[max(k - 1, 0)]))
            for law, draw in ((design.crossover, to_switch), (design.other_therapy, to_start))
        )
        switch[crosses & ~arm & np.isinf(switch) & switching] = now
        other[starts & np.isinf(other) & other_therapy] = now

        acting = np.where(arm, 0.0, switch) + effect.starts_after <= now + 1e-9 * step
        size = effect.size_at(now + 1e-9 * step)
        on_progression, on_death = (
            np.where(acting & (effect.kind == kind), size, 1.0) for kind in ("progression-only", "multiplicative")
        )
        on_death *= np.where(other <= now, design.other_therapy.hazard_ratio, 1.0)
        to_progress -= (
            own * on_progression * np.diff(cumulative_hazard(design.progression, np.array([now, now + step])))
        )

        # Death has two competing causes: a Weibull one that prognosis scales, and a constant one.
        scale, clock = own * np.exp(prognosis.marker * level) * on_death, now - np.where(progressed, progression, 0.0)
        wait = np.empty(n)
        for law, who in ((design.death_before_progression, ~progressed), (design.death_after_progression, progressed)):
            who = who & alive
            spent = cumulative_hazard(law, clock[who])
            wait[who] = _time_at(law, spent + to_die[who] / scale[who]) - clock[who]
            to_die[who] -= scale[who] * (cumulative_hazard(law, clock[who] + step) - spent)
        rate = design.background * on_death + size * (acting & (effect.kind == "additive"))
        wait = np.minimum(
            np.where(alive, wait, np.inf),
            np.divide(to_die_anyway, rate, out=np.full(n, np.inf), where=alive & (rate > 0)),
        )
        to_die_anyway -= rate * step
        death = np.where(wait <= step, now + wait, death)
        level = design.marker_persistence * level + np.sqrt(1 - design.marker_persistence**2) * noise

    if stretch != 1:
        since = np.where(arm, 0.0, switch)

        def stretched(time: Floats, by: float) -> Floats:
            before = np.minimum(time, since)
            return before + by * np.subtract(
                time, before, out=np.zeros(np.broadcast_shapes(time.shape, since.shape)), where=time > since
            )

        lived = stretched(step * np.arange(visits, dtype=float)[:, None], 1 / stretch)
        marker = np.take_along_axis(marker, np.minimum(lived / step + 1e-9, visits - 1).astype(np.intp), 0)
        death, progression, other = (stretched(time, stretch) for time in (death, progression, other))
    return Course(death, progression, switch, other, marker)

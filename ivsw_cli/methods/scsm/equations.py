"""The derivatives of the estimating equations for B and Lambda.

Perturb each subject's log weight by g. Spell e's log weight then moves by h_e = g + delta a_e, and
either quantity X obeys

    delta X_k = delta X_{k-1} + before_k delta B_{k-1} + now_k delta B_k + model_k . delta theta
                + sum over spells that end in an event at k of  event_e h_e
                + sum over d, j of  at_risk[d, j, k] * (sum over spells at risk on d of size_e Zc_e^j h_e)
"""

from dataclasses import dataclass

import numpy as np

from ivsw_cli.methods.scsm.instrument import Instrument
from ivsw_cli.methods.scsm.recursion import Steps
from ivsw_cli.numerics.arrays import Floats
from ivsw_cli.numerics.sums import sum_by_index


@dataclass(frozen=True)
class Equation:
    before: Floats  # (K,)
    now: Floats | None  # (K,)
    model: Floats | None  # (K, p)
    event: Floats  # (spells,), read only where the spell ends in an event
    at_risk: Floats  # (2, 2, K)


def effect_equation(steps: Steps, instrument: Instrument) -> Equation:
    """Differentiate sum w (Zc - m) E (dN - Y (dLambda + D dB)) = 0.

    Baseline centring is the case m = dLambda = 0. Under risk-set centring the derivatives of m and
    dLambda multiply sums that are zero, so they do not appear.
    """
    grid, K = steps.grid, len(steps.d_effect)
    d, end = grid.treated.astype(np.intp), grid.hi - 1
    scale = steps.growth * np.divide(1.0, steps.denominator, out=np.zeros(K), where=~steps.skipped)
    hazard = np.outer((0.0, 1.0), steps.d_effect) + (steps.d_baseline if steps.risk_set else 0.0)
    compensator = scale * hazard

    residual = scale[1] * steps.events[1] - compensator[1] * steps.at_risk[1]
    at_event = steps.size * scale[d, end] * grid.event
    model = np.empty((K, instrument.slope.shape[1]))
    for j in range(model.shape[1]):
        slope = instrument.slope[grid.subject, j]
        model[:, j] = sum_by_index(end, at_event * slope, K) - (compensator * grid.at_risk(steps.size * slope)).sum(
            axis=0
        )
    return Equation(
        before=residual[1] - steps.centre * residual[0],
        now=None,
        model=model,
        event=at_event * (steps.centred - steps.centre[end]),
        at_risk=np.stack((compensator * steps.centre, -compensator), axis=1),
    )


def baseline_equation(steps: Steps) -> Equation:
    """Differentiate sum w E (dN - Y (dLambda + D dB)) = 0."""
    grid = steps.grid
    scale = steps.growth / (steps.growth * steps.at_risk[:, 0]).sum(axis=0)
    compensator = scale * (np.outer((0.0, 1.0), steps.d_effect) + steps.d_baseline)
    treated_share = scale[1] * steps.at_risk[1, 0]
    return Equation(
        before=treated_share + scale[1] * steps.events[1, 0] - compensator[1] * steps.at_risk[1, 0],
        now=-treated_share,
        model=None,
        event=steps.size * scale[grid.treated.astype(np.intp), grid.hi - 1],
        at_risk=np.stack((-compensator, np.zeros_like(compensator)), axis=1),
    )

"""The second stage: rescale each switcher's time, recensor, and compare the arms."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ivsw_cli.common.files import sha256
from ivsw_cli.methods.diagnostics import arm_name, arms_chart_table
from ivsw_cli.methods.fit import Diagnosis, Replicates
from ivsw_cli.methods.outcome import OutcomeModel, with_times
from ivsw_cli.methods.recensoring import AdjustedTimes, censor_at, follow_up_lost, recensoring_cutoffs
from ivsw_cli.methods.shape import FitContext
from ivsw_cli.methods.switching import Switching
from ivsw_cli.methods.two_stage.first_stage import AftFirstStage, FirstStage
from ivsw_cli.numerics.arrays import Floats
from ivsw_cli.results.arms import ByArm
from ivsw_cli.results.diagnostics import Diagnostics
from ivsw_cli.survival.risk_sets import Sample


class FirstStages:
    """The first stage of each arm in which anyone switched. A sensitivity analysis reuses it, bootstrap included."""

    def __init__(self, switching: Switching, by_arm: Mapping[bool, FirstStage]) -> None:
        """Hold each adjusted arm's fitted first stage. `by_arm` is keyed by True for the experimental arm."""
        self.switching = switching
        self.by_arm = by_arm
        self._psi_by_batch: dict[str, Floats] = {}

    @property
    def psi(self) -> Floats:
        """Return each arm's log acceleration factor of switching, shape (2, 1), control first; 0 if nobody switched."""
        psi = np.zeros((2, 1))
        for arm, stage in self.by_arm.items():
            psi[int(arm)] = stage.psi.estimate
        return psi

    def replicate_psi(self, counts: Floats) -> Floats:
        """Return each arm's log acceleration factor of switching in R bootstrap replicates: (2, R), control first.

        `counts` (subjects, R) is how often each subject was drawn. The result is cached by the hash of the counts, so
        that a sensitivity analysis need not refit the first stage.
        """
        key = sha256(counts.tobytes())
        if key not in self._psi_by_batch:
            psi = np.zeros((2, counts.shape[1]))
            for arm, stage in self.by_arm.items():
                psi[int(arm)] = stage.replicate_psi(counts)
            self._psi_by_batch[key] = psi
        return self._psi_by_batch[key]


class SecondStage:
    """The Cox model and Kaplan-Meier curves of the survival times with the effect of switching removed."""

    def __init__(self, first_stages: FirstStages, recensor: bool, context: FitContext) -> None:
        """Adjust the switchers' times by the first stage's estimates, and compare the arms by a Cox model.

        Raise FitError if there is no hazard ratio.
        """
        switching = first_stages.switching
        trial = switching.trial
        self.first_stages = first_stages
        self._trial = trial
        self._recensor = recensor
        self._cutoff = recensoring_cutoffs(trial, recensor)
        self._switch_benefit = context.assumed.switch_benefit
        self._rescaled_from = trial.time  # nothing of a non-switcher's time is rescaled
        for arm, stage in first_stages.by_arm.items():
            self._rescaled_from = np.where(switching.switchers_in(arm), stage.rescaled_from, self._rescaled_from)
        sample = with_times(Sample.by_arm(trial), *self.counterfactual_times(first_stages.psi))
        self.outcome = OutcomeModel.by_subject(trial, sample, context.spec.analysis.adjust_for, context.level)

    def counterfactual_times(self, psi: Floats, recensor: bool = True) -> AdjustedTimes:
        """Return the survival times had nobody switched, (subjects, R), from each arm's log acceleration factor.

        `psi` is (2, R), control first. With T the observed time, and s the time from which a switcher's follow-up is
        rescaled (progression, or the switch under g-estimation),

            U = s + exp(b psi) (T - s),   recensored at cut-off * min(1, exp(b psi))

        where b is the sensitivity parameter `switch_benefit`, usually 1. Pass `recensor=False` to skip recensoring.
        """
        trial = self._trial
        observed = trial.time[:, None]
        start = self._rescaled_from[:, None]
        factor = np.exp(self._switch_benefit * psi)[trial.arm.astype(np.intp)]
        # A factor of 1 must give exactly the observed time, which the arithmetic could miss by rounding.
        time = np.where(factor == 1, observed, start + factor * (observed - start))
        censoring_time = self._cutoff * np.minimum(factor, 1) if recensor else np.array(np.inf)
        return censor_at(time, trial.event, censoring_time)

    def replicate(self, counts: Floats) -> Replicates:
        """Return the estimates from R bootstrap replicates, repeating both stages of the two-stage method in each.

        `counts` (subjects, R) is how often each subject was drawn.
        """
        psi = self.first_stages.replicate_psi(counts)
        control_psi, experimental_psi = psi
        failed = np.isnan(control_psi + experimental_psi)
        times = self.counterfactual_times(np.nan_to_num(psi))
        in_whole_stratum = self.first_stages.switching.in_whole_stratum
        return self.outcome.replicate_with_times(counts, times.time, times.event, control_psi, failed, in_whole_stratum)

    def diagnose(self) -> Diagnosis:
        """Return the diagnostics of a two-stage fit, and their tables.

        They give the follow-up lost to recensoring. The simple method adds its first stage's AIC and Cox-Snell
        residuals, and g-estimation adds the roots of its estimating function.
        """
        first_stages = self.first_stages
        lost = None
        if self._recensor:
            before = self.counterfactual_times(first_stages.psi, recensor=False).time[:, 0]
            lost = follow_up_lost(self._trial, before, after=self.outcome.rows.sample.stop)
        diagnostics = Diagnostics(follow_up=lost, visits_every=first_stages.switching.grid_spacing)

        stages = {arm_name(arm): stage for arm, stage in first_stages.by_arm.items()}
        aft_stages = {arm: stage for arm, stage in stages.items() if isinstance(stage, AftFirstStage)}
        if not aft_stages:
            roots = {arm: stage.psi.roots for arm, stage in stages.items()}
            return replace(diagnostics, roots=ByArm(roots.get("experimental"), roots.get("control"))), {}
        lines = {arm: stage.cox_snell_line() for arm, stage in aft_stages.items()}
        aic = {arm: stage.aic_by_distribution() for arm, stage in aft_stages.items()}
        tables = {"two_stage_residuals": arms_chart_table(lines, "residual", "cumulative_hazard")}
        return replace(diagnostics, aic=ByArm(aic.get("experimental"), aic.get("control"))), tables

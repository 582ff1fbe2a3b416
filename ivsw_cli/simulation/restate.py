"""A spec's analysis, restated for simulated trials, whose only covariates are `risk` and `marker`."""

from collections.abc import Iterator
from typing import Any

from ivsw_cli.common.text import format_time
from ivsw_cli.methods.comparator import Comparator
from ivsw_cli.methods.table import COMPARATORS, load_spec
from ivsw_cli.results.report_context import join_with_and
from ivsw_cli.simulation.scenario import COVARIATE, DRAWS
from ivsw_cli.spec.documents import Section
from ivsw_cli.spec.model import Spec
from ivsw_cli.trial import Trial

EARLIEST_VERSION = 2
BOOTSTRAP = 100
MODELLED = {"covariates": ["marker"], "model": "logistic", "after_progression": True, "at_progression": True}
"""For a method of which the spec says nothing."""
NOT_CARRIED = {"times", "categorical", "adjust_for", "stabilise"}


def _stated(section: Section, default: Section) -> dict[str, Any]:
    usual = default.model_dump(mode="json")
    return {k: v for k, v in section.model_dump(mode="json", exclude=NOT_CARRIED).items() if v != usual[k]}


class Restated:
    def __init__(self, spec: Spec, trial: Trial) -> None:
        """It runs every method that the trial's records allow."""
        self._spec, self._with_cutoff, methods = spec, trial.cutoff is not None, COMPARATORS.values()
        self._own = [x for x in methods if x.name in spec.comparators or x.options_in(spec) != x.options()]
        self._added = [
            x
            for x in methods
            if x not in self._own and (trial.progression is not None or "covariates" not in x.options.model_fields)
        ]
        self._resampled = [
            x
            for x in self._own
            if x.has_bootstrap_interval(x.options_in(spec)) and not x.has_bootstrap_interval(x.options())
        ]
        self._bootstrap = min(max(spec.analysis.bootstrap, 2), BOOTSTRAP) if self._resampled else 0

    def shortest(self, key: str) -> float | None:
        """The least that the spec's methods give for this key."""
        given = (getattr(method.options_in(self._spec), key, None) for method in self._own)
        return min((x for x in given if x is not None), default=None)

    def sections(self, until: float, draws: int | None = None) -> dict[str, Any]:
        """Those of a scenario."""
        spec, version = self._spec, max(self._spec.spec_version, EARLIEST_VERSION)
        usual = load_spec({"spec_version": version})
        analysis, dropout = _stated(spec.analysis, usual.analysis), _stated(spec.dropout, usual.dropout)
        analysis |= {key: [COVARIATE] for key in ("strata", "covariates") if key in analysis}
        analysis |= {"restricted_mean_until": until, "bootstrap": self._bootstrap}
        analysis["draws"] = draws or min(spec.analysis.draws, DRAWS)
        if dropout.get("covariates"):
            dropout["covariates"] = [COVARIATE]
        methods = [method for method in COMPARATORS.values() if method in (*self._own, *self._added)]
        sections = {method.section: self._options(method) for method in methods} | {"dropout": dropout}
        return {
            "scenario_version": version,
            "analysis": analysis,
            "comparators": [method.name for method in methods],
            "spec": {name: keys for name, keys in sections.items() if keys} | {"checks": spec.checks},
        }

    def _options(self, method: Comparator[Any]) -> dict[str, Any]:
        spec, fields = self._spec, method.options.model_fields
        if method in self._own:
            keys = _stated(method.options_in(spec), method.options())
        else:
            keys = {key: value for key, value in MODELLED.items() if key in fields}
        if "covariates" in keys:
            keys["covariates"] = [COVARIATE] * (not spec.analysis.strata) + ["marker"]
        if "recensor" in fields and not self._with_cutoff:
            keys["recensor"] = False
        if "offset" in fields and spec.data.one_day:
            keys.setdefault("offset", spec.data.one_day)
        return keys

    def notes(self, until: float) -> Iterator[str]:
        """Each way in which the study departs from the spec."""
        spec, settings = self._spec, self._spec.analysis
        if settings.strata or settings.covariates or spec.dropout_covariates:
            yield f"The simulated {COVARIATE} stands in for any strata, baseline covariates and covariates of dropout."
        if named := [x.name for x in self._own if getattr(x.options_in(spec), "covariates", ())]:
            yield f"The simulated {COVARIATE} and marker stand in for the covariates of {join_with_and(named)}."
        if not self._with_cutoff:
            yield "The data record no cut-off, so no method recensors."
        if guessed := [x.name for x in self._added if "covariates" in x.options.model_fields]:
            yield (
                f"The spec has no settings for {join_with_and(guessed)}, so the right model of switching is given "
                "instead."
            )
        unused = ["analysis.adjust_for"] * bool(settings.adjust_for)
        unused += [f"{x.section}.stabilise" for x in self._own if getattr(x.options_in(spec), "stabilise", ())]
        if unused:
            yield (
                f"The study leaves out {join_with_and(unused)}, since its true hazard ratio is conditional on no "
                "covariate."
            )
        if self._resampled:
            names = join_with_and(method.name for method in self._resampled)
            yield f"Each trial has {self._bootstrap} bootstrap replicates, for the interval of {names}."
        else:
            yield (
                "No bootstrap is run, so two-stage estimation and most restricted means show no coverage. For theirs, "
                "set analysis.bootstrap in a copy of a scenario."
            )
        if until != settings.restricted_mean_until:
            yield (
                f"Every trial's restricted means are to time {format_time(until)}, which need not be your analysis's "
                "horizon. A stated analysis.restricted_mean_until is kept, if it is within the simulated follow-up."
            )

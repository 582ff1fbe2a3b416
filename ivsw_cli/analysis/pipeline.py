"""The steps of every analysis, whichever command asked for it.

spec + Trial -> fit each method -> resample -> compare -> warn -> Analysis
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace

from ivsw_cli import limits
from ivsw_cli.analysis.comparison import Entry, bootstrapped, compare, horizon
from ivsw_cli.analysis.cross_check import cross_check, disagreement
from ivsw_cli.analysis.describe import data_cautions, trial_summary
from ivsw_cli.analysis.doubts import estimand_cautions, few_at_risk, interval_cautions
from ivsw_cli.common.memory import check_room
from ivsw_cli.common.progress import Progress, silent
from ivsw_cli.errors import FitError
from ivsw_cli.methods.censoring.account import describe_weights, unadjusted_dropout
from ivsw_cli.methods.censoring.weights import Reweightings
from ivsw_cli.methods.fit import Fit
from ivsw_cli.methods.shape import FitContext
from ivsw_cli.methods.table import ITT, all_methods, with_shared_models
from ivsw_cli.results.account import Account
from ivsw_cli.results.cautions import Caution, WarningsAndAdvice, attributed_to, split_warnings_and_advice
from ivsw_cli.results.comparison import Comparison
from ivsw_cli.results.report_context import NOT_RECENSORED
from ivsw_cli.results.robustness import CrossCheck
from ivsw_cli.results.trial import TrialSummary
from ivsw_cli.spec.model import Spec
from ivsw_cli.trial import Trial


@dataclass(frozen=True)
class Wanted:
    """What a command needs. None of it changes a number that is computed."""

    methods: tuple[str, ...]
    essential: Collection[str] | None = None  # their failure raises FitError; by default, each method says
    companions: bool = True  # also the methods that share a model with those
    not_recensored: bool = False  # a second row for each method that recensors
    comparison: bool = True  # the bootstrap, restricted means and the cross-check
    details: bool = False  # diagnostics, tables and all else that only a report needs
    known: Mapping[str, Entry] = field(default_factory=dict)  # fits to reuse


@dataclass(frozen=True)
class Analysis:
    trial: Trial
    context: FitContext
    summary: TrialSummary
    entries: dict[str, Entry]
    comparison: Comparison | None
    cross_check: CrossCheck | None
    weights: Fit | None  # for dropout and other therapies
    raised: WarningsAndAdvice


def context_for(trial: Trial, spec: Spec, progress: Progress = silent) -> FitContext:
    check_room("The trial", trial.n, "subjects", limits.BYTES_PER_SUBJECT)
    return FitContext(spec, Reweightings(trial, spec), progress)


def run(trial: Trial, account: Account, context: FitContext, wanted: Wanted, workers: int = 1) -> Analysis:
    """Call this under `numerical_work`."""
    spec = context.spec
    summary = trial_summary(trial, account, spec)
    entries = fit_methods(trial, wanted, context)
    context = with_fits(context, entries)
    if wanted.details:
        entries = {name: detailed(entry, context) for name, entry in entries.items()}

    comparison = checked = None
    if wanted.comparison:
        until = horizon(trial, spec, entries)
        entries = bootstrapped(trial, entries, until, context, workers)
        comparison = compare(trial, entries, until, context)
        checked = cross_check(trial, entries, comparison.methods, until, context)

    weights = describe_weights(context.weights.methods_text) if context.weights.methods_text else None
    cautions = [*(weights.cautions if weights else ()), *unadjusted_dropout(trial, context)]
    cautions += [*data_cautions(trial, account, summary, spec), *method_cautions(entries, spec)]
    if comparison:
        cautions += [*interval_cautions(entries, context), *estimand_cautions(spec.analysis.primary, context)]
        cautions += [*disagreement(checked, entries, context), *few_at_risk(comparison, entries, summary)]
    return Analysis(
        trial, context, summary, entries, comparison, checked, weights, split_warnings_and_advice(cautions, spec)
    )


def fit_methods(trial: Trial, wanted: Wanted, context: FitContext) -> dict[str, Entry]:
    """Return a row for each method. One that cannot be fitted gives its reason, and the rest complete."""
    spec, entries = context.spec, dict[str, Entry]()
    names = with_shared_models(wanted.methods) if wanted.companions else wanted.methods
    methods = [all_methods()[name] for name in names]
    for done, method in enumerate(methods):
        context.progress("Methods", done, len(methods))
        rows = {method.name: (method.label, method.options_in(spec))}
        if wanted.not_recensored and (options := method.without_recensoring(method.options_in(spec))):
            rows[method.name + NOT_RECENSORED] = f"{method.label}, not recensored", options
        for name, (label, options) in rows.items():
            if name in wanted.known:
                entries[name] = replace(wanted.known[name], name=name, label=label)
                continue
            try:
                fit = method.run(trial, options, with_fits(context, entries))
            except FitError as failure:
                if method.is_essential(spec) if wanted.essential is None else name in wanted.essential:
                    raise
                fit = method.failed_fit(str(failure), spec)
            entries[name] = Entry(name, label, method, options, fit)
    return entries


def with_fits(context: FitContext, entries: Mapping[str, Entry]) -> FitContext:
    return replace(context, fits={name: entry.fit for name, entry in entries.items()})


def detailed(entry: Entry, context: FitContext) -> Entry:
    if entry.name.endswith(NOT_RECENSORED):
        return entry
    return replace(entry, fit=entry.method.with_diagnostics(entry.fit, entry.options, context))


def method_cautions(entries: Mapping[str, Entry], spec: Spec) -> list[Caution]:
    """Return the methods' own warnings. Intention to treat is always fitted, but warns only if the spec lists it."""
    names = [
        name
        for name in entries
        if name not in spec.comparators and name != ITT.name and not name.endswith(NOT_RECENSORED)
    ]
    names += [name for name in spec.comparators if name in entries]
    return [caution for name in names for caution in attributed_to(name, entries[name].fit.cautions)]


def gated(warnings: Iterable[Caution], spec: Spec) -> list[Caution]:
    """Return those that --strict counts."""
    primary = spec.analysis.primary
    if spec.gate == "all" or primary is None:
        return list(warnings)
    # Where these two are no one method's, they are about the weights for leaving follow-up.
    unused = () if spec.weighted_for(all_methods()[primary].model) else ("extreme_weights", "separation")
    return [x for x in warnings if x.method == primary or (x.method is None and x.code not in unused)]

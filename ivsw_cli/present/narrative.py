"""The report's prose: what was estimated, what was found, what was assumed, and how."""

from dataclasses import dataclass

from ivsw_cli.common.text import count, limits, moment, number, p_value, percent
from ivsw_cli.present.comparison_views import measure, reading
from ivsw_cli.present.views import WHICH_QUESTION, bracketed, cells, interval_heading, unit_of
from ivsw_cli.results.comparison import Primary
from ivsw_cli.results.diagnostics import Leaving
from ivsw_cli.results.documents import Results
from ivsw_cli.results.estimates import Interval, TestedEstimate, TestedInterval
from ivsw_cli.results.scsm import RobustEffect, ScsmRecord
from ivsw_cli.spec.model import Spec

NOT_STATED = "not stated"


Tested = TestedInterval | TestedEstimate | RobustEffect


@dataclass(frozen=True)
class Card:
    title: str
    value: str
    measure: str
    interval: str
    reading: str


@dataclass(frozen=True)
class Assumption:
    name: str
    meaning: str
    evidence: str


def _switching(results: Results) -> str:
    """Only what was recorded as a switch is undone."""
    arms, switched = results.trial.arms, results.trial.counts.switched_before_event
    undone = [f"no patient on {arms.control} had switched to {arms.experimental}"] * bool(switched.control)
    undone += [f"no patient on {arms.experimental} had switched off it"] * bool(switched.experimental)
    if not undone or (results.primary and results.primary.method == "itt"):
        return "Treatment policy: " + (
            "the primary estimate ignores switching." if undone else "no switch was recorded, so none is adjusted for."
        )
    return (
        f"Hypothetical strategy: as if {' and '.join(undone)}. Stopping treatment, where the data do not record it as "
        "a "
        "switch, counts as part of the arm's policy."
    )


def _weighted_methods(results: Results) -> str:
    return " and ".join(found.label for found in results.comparison.methods.values() if found.reweighted)


def _other_therapies(results: Results) -> str:
    weights, began = results.censoring_weights, results.trial.other_therapy
    policy = "they count as part of each arm's policy, so the estimates include their effect."
    if not began:
        return f"Treatment policy: none is recorded here, and {policy}"
    counted = f"{began.experimental.subjects:,} experimental and {began.control.subjects:,} control patients began one"
    if not weights or not (cause := weights.other_therapy):
        return f"Treatment policy: {counted}, and {policy}"
    return (
        f"Hypothetical strategy, in {_weighted_methods(results)} and the robust effect: as if nobody had begun one. "
        f"{counted}, and are "
        f"censored then, {_weighting(cause)}. In every other method {policy}"
    )


def _weighting(cause: Leaving) -> str:
    arms = [f"the {model.arm} arm" for model in cause.models]
    return (
        f"with weights for {', '.join(cause.covariates)} in {' and '.join(arms)}"
        if arms
        else "with no weights, as if at random"
    )


def _dropout(results: Results) -> str:
    cause = results.censoring_weights and results.censoring_weights.dropout
    if not cause or not cause.models:
        return "Taken to be unrelated to prognosis."
    return (
        f"In {_weighted_methods(results)} and the robust effect, those {cause.definition} are made up for "
        f"{_weighting(cause)}. "
        "Every other method takes it to be unrelated to prognosis."
    )


def estimand(results: Results, spec: Spec) -> dict[str, str]:
    arms, stated, primary = results.trial.arms, spec.report, results.primary
    rules = [f"{name} is {' or '.join(values)}" for name, values in spec.data.filters.items()]
    analysed = f"{count(results.trial.size, 'subject')} analysed"
    summary = (
        f"The difference in cumulative hazard, B(t), up to {moment(results.tau or 0, unit_of(results))}; and a "
        f"constant difference in hazard {results.trial.rates.label}."
    )
    return {
        "Treatments": stated.treatments or f"{arms.experimental} against {arms.control}",
        "Population": f"{stated.population or NOT_STATED} ({analysed}{''.join('; ' + rule for rule in rules)})",
        "Endpoint": stated.endpoint or NOT_STATED,
        "Switching": _switching(results),
        "Other therapies": _other_therapies(results),
        "Dropout": _dropout(results),
        "Summary measure": f"The {measure(results, primary)}."
        if primary
        else summary
        if results.scsm
        else "Each method's hazard ratio, and its restricted means.",
        "Prespecified": stated.prespecified or NOT_STATED,
        "Why this method": stated.rationale or NOT_STATED,
    }


def headline(results: Results) -> list[Card]:
    """The primary estimate beside intention to treat or, with no primary, both constant effects beside it."""
    unit, rates, arm, primary = unit_of(results), results.trial.rates, results.trial.arms.experimental, results.primary

    def card(
        title: str, found: Tested, scale: str, ratio: bool, condition: str = "If its assumptions hold, the"
    ) -> Card:
        value, span = cells(found, 1.0 if ratio else rates.factor)
        if found.estimate is None:
            return Card(title, value, scale, "", "No estimate; see below for the reason.")
        said = reading(Interval(found.estimate, found.lower, found.upper), ratio, arm, condition)
        return Card(title, value, scale, f"{interval_heading(results)} {span}; p-value {p_value(found.p_value)}", said)

    if primary:
        scale, ratio = measure(results, primary), primary.measure == "hazard_ratio"
        itt = card(
            "As randomised, switching ignored (intention to treat)",
            primary.intention_to_treat,
            scale,
            ratio,
            "As randomised, the",
        )
        return (
            [itt]
            if primary.method == "itt"
            else [card(f"Had nobody switched ({primary.label})", primary.tested, scale, ratio), itt]
        )
    if not (scsm := results.scsm):
        return [
            card("Intention to treat", results.intention_to_treat.tested, "hazard ratio", True, "As randomised, the")
        ]
    robust, early = (
        scsm.robust_constant_effect,
        f"hazard difference {rates.label}, up to {moment(scsm.tau, unit)}",
    )
    late = f"hazard difference {rates.label}" + (
        f", up to {moment(robust.follow_up_used, unit)}" if robust.follow_up_used else ""
    )
    return [
        card(
            "Intention to treat",
            results.intention_to_treat.hazard_difference or TestedInterval(),
            early,
            False,
            "Over that period the",
        ),
        card(
            "SCSM, Ying and Tchetgen Tchetgen",
            scsm.constant_effect,
            early,
            False,
            "If its assumptions hold, over that period the",
        ),
        card("Robust effect (ivsw's own)", robust, late, False, "Only if the effect is the same at all times, the"),
    ]


def in_plain_words(results: Results, primary: Primary) -> list[str]:
    """The primary estimate for a reader who does not think in hazards."""
    arms, lines, unit = results.trial.arms, [], unit_of(results)

    def change(ratio: float | None) -> str:
        if ratio is None:
            return "no limit"
        return (
            f"{number(ratio, 2)} times as high"
            if ratio >= 2
            else f"{abs(ratio - 1):.0%} {'higher' if ratio > 1 else 'lower'}"
        )

    if primary.measure == "hazard_ratio" and primary.estimate is not None:
        than = "as" if primary.estimate >= 2 else "than"
        span = f" The data allow anything from {change(primary.lower)} to {change(primary.upper)}." * (
            primary.lower is not None or primary.upper is not None
        )
        lines.append(
            f"The best estimate is an event rate {change(primary.estimate)} on {arms.experimental} {than} on "
            f"{arms.control}.{span}"
        )
    found, itt = (results.comparison.methods.get(name) for name in (primary.method, "itt"))
    if found and itt and found.restricted_mean.difference.estimate is not None:
        means, beside = (
            found.restricted_mean,
            f" As randomised, the difference is {bracketed(itt.restricted_mean.difference)}.",
        )
        lines.append(
            f"Over the first {moment(results.comparison.until, unit)}, the average time without the event is "
            f"{moment(means.experimental.estimate or 0, unit)} on {arms.experimental} and "
            f"{number(means.control.estimate, 3)} "
            "on "
            f"{arms.control}: a difference of {bracketed(means.difference)}." + beside * (found is not itt)
        )
    return lines


def _tests(results: Results, primary: Primary) -> list[str]:
    if primary.method != "scsm" or not results.tests or results.tests.no_effect.p_value is None:
        return []
    return [
        f"The test of no effect at any time has p-value {p_value(results.tests.no_effect.p_value)}. {WHICH_QUESTION}"
    ]


def trust(results: Results, primary: Primary) -> list[str]:
    lines = [
        f"It assumes this, which the data cannot confirm: {primary.assumption[0].lower()}{primary.assumption[1:]}",
        *primary.caveats,
        *_tests(results, primary),
        *(found.sentence for name, found in primary.sensitivity.items() if found.rows and name != "tau"),
    ]
    if not primary.published:
        lines.append(
            "The method is ivsw's own. It is supported by simulation, and has not been published or peer reviewed."
        )
    ratios = [
        x.hazard_ratio
        for name, x in results.comparators.items()
        if name != "itt" and x.hazard_ratio and not x.selection_bias
    ]
    if len(ratios) > 1:
        lines.append(
            f"Under different assumptions, the {len(ratios)} adjusted hazard ratios in this report run from "
            f"{limits((min(ratios), max(ratios)), 3)}."
        )
    return lines


def assumptions(results: Results, scsm: ScsmRecord, spec: Spec) -> list[Assumption]:
    horizon, sensitivity, unit = scsm.horizon, results.sensitivity, unit_of(results)

    def untestable(name: str) -> str:
        analysis = sensitivity.analyses.get(name)
        return "The data cannot test this. " + (analysis.sentence if analysis else "No sensitivity analysis was run.")

    weak = count(horizon.unsupported_times, "event time")
    relevance = f"Up to {moment(scsm.tau, unit)}, the smallest gap in treated share is "
    relevance += number(horizon.smallest_gap, 2)
    relevance += (
        f", and the instrument is too weak at {weak}."
        if horizon.unsupported_times
        else ", and every event time is supported."
    )
    by_arm = "Baseline centring also needs censoring to be unrelated to arm."
    if spec.analysis.centring == "risk-set":
        by_arm = "Risk-set centring allows censoring to differ by arm."
    censoring = scsm.censoring.p_value
    censored = "No comparison of censoring by arm is possible."
    if censoring is not None:
        censored = f"Log-rank test of censoring by arm: p-value {p_value(censoring)}."
    return [
        Assumption(
            "Relevance",
            "Among those at risk, the randomised arm still predicts the treatment taken.",
            relevance,
        ),
        Assumption(
            "Independence",
            "The arm is unrelated to prognosis" + (", given the covariates." if spec.analysis.covariates else "."),
            "The data cannot test this. It holds by design if randomisation was sound and no one was left out.",
        ),
        Assumption(
            "Exclusion restriction",
            "Assignment affects the outcome only through the treatment taken. An open-label trial can break this.",
            untestable("direct_effect"),
        ),
        Assumption(
            "One effect for all",
            "Treatment adds the same hazard whoever takes it and whenever they start, and adds none once it stops.",
            untestable("switcher_effect"),
        ),
        Assumption(
            "Independent censoring",
            f"Given any covariates of the weights, leaving follow-up is unrelated to prognosis and treatment. {by_arm}",
            f"{censored} The data cannot test whether censoring is related to prognosis.",
        ),
        Assumption(
            "Constant effect",
            "Needed only to read the two hazard differences as the effect at every time.",
            f"Test of a constant effect up to {moment(scsm.tau, unit)}: p-value "
            f"{p_value(scsm.tests.constant_effect.p_value)}. A large p-value does not show constancy.",
        ),
    ]


def methods(results: Results, spec: Spec, software: dict[str, str]) -> str:
    settings = spec.analysis
    terms = [*settings.covariates, *(f"strata of {name}" for name in settings.strata)]
    allocation = f"was estimated by logistic regression on {', '.join(terms)}" if terms else "was the sample share"
    if settings.allocation != "estimated":
        allocation = f"was taken as known, {moment(settings.allocation)}"
    centring = "at baseline, as its authors do" if settings.centring == "baseline" else "within each risk set"
    rule = "chosen from the strength of the instrument" if settings.tau == "auto" else "as specified"
    libraries = ", ".join(f"{name} {software[name]}" for name in ("numpy", "scipy", "polars"))
    described = results.scsm and (
        "The effect of treatment was estimated under the structural cumulative survival model of Ying and Tchetgen "
        "Tchetgen (arXiv:2103.12206), with randomisation as the instrument. The probability of the experimental arm "
        f"{allocation}, and the instrument was centred {centring}. The curve ends at "
        f"{moment(results.scsm.tau, unit_of(results))}, {rule}. Tied events form one step, and an event at the time "
        f"of a switch belongs to the {settings.switch_at_event_time} treatment. "
        f"The SCSM's constant effect uses {settings.person_time} person-time. Intervals are at "
        f"{percent(settings.level)}, from influence functions. The uniform band and both tests use "
        f"{count(settings.draws, 'multiplier draw')} ({settings.multipliers}; seed {settings.seed}), with the "
        f"{settings.statistic} statistic for the test of no effect, and their variance at the {settings.tests_under}. "
        "The robust constant effect inverts a weighted score test. It, the automatic "
        "horizon, risk-set centring, the standardised statistic, the adjusted survival curves, the sensitivity "
        "analyses, the structural hazard ratio and the weights for leaving follow-up are ivsw's own, and unpublished. "
    )
    drawn = {
        "within-cells": "within arm and stratum",
        "small-strata-pooled": "within arm and stratum, with the small strata pooled,",
        "small-strata-whole": "as whole strata where those are small,",
    }[results.comparison.resampling]
    return (
        (described or "The SCSM could not be fitted. ")
        + ("Case weights were used in every estimate, but not in the counts. " if results.trial.weighted else "")
        + (
            f"The bootstrap has {count(settings.bootstrap, 'replicate')}, drawn {drawn} and shared by all methods. "
            if any(found.failed_replicates is not None for found in results.comparison.methods.values())
            else ""
        )
        + "Cox models use Efron's method for ties"
        + (f" and, like the log-rank tests, are stratified by {', '.join(settings.strata)}" if settings.strata else "")
        + f". No p-value is adjusted for multiplicity. "
        f"Software: ivsw {software['ivsw']} on Python {software['python']}, with {libraries}."
    )

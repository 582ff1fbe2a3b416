"""The report's prose: what was estimated, what was found, what was assumed, and how."""

from dataclasses import dataclass

from ivsw_cli.common.text import count, limits, moment, number, p_value, percent
from ivsw_cli.present.views import interval_heading, per_unit, unit_of
from ivsw_cli.results.documents import Results
from ivsw_cli.results.estimates import HazardRatio, TestedEstimate
from ivsw_cli.results.record import Number
from ivsw_cli.results.scsm import RobustEffect
from ivsw_cli.spec.model import Spec

NOT_STATED = "not stated"


@dataclass(frozen=True)
class Assumption:
    name: str
    meaning: str
    evidence: str


def estimand(results: Results, spec: Spec) -> dict[str, str]:
    arms, stated, unit = results.trial.arms, spec.report, unit_of(results)
    rules = [f"{name} is {' or '.join(values)}" for name, values in spec.data.filters.items()]
    analysed = f"{count(results.trial.size, 'subject')} analysed"
    return {
        "Treatments": stated.treatments or f"{arms.experimental} against {arms.control}",
        "Population": f"{stated.population or NOT_STATED} ({analysed}{''.join('; ' + rule for rule in rules)})",
        "Endpoint": stated.endpoint or NOT_STATED,
        "Switching": f"Hypothetical strategy: everyone stays on {arms.experimental} throughout, against "
        f"everyone on {arms.control} throughout.",
        "Summary measure": f"The difference in cumulative hazard, B(t), up to {moment(results.tau, unit)}; and a "
        f"constant difference in hazard {per_unit(results)}.",
        "Prespecified": stated.prespecified or NOT_STATED,
        "Why this method": stated.rationale or NOT_STATED,
    }


def headline(results: Results) -> list[dict[str, str]]:
    """Intention to treat beside the two adjusted estimates, each read no further than its interval."""
    paper, robust = results.constant_effect, results.robust_constant_effect

    def difference(end: float | None) -> str:
        return f"hazard difference {per_unit(results)}" + (f", to {moment(end, unit_of(results))}" if end else "")

    itt = results.intention_to_treat
    rows: list[tuple[str, Number, HazardRatio | TestedEstimate | RobustEffect, float, str]] = [
        ("Intention to treat", itt.hazard_ratio, itt, 1, "hazard ratio, over all follow-up"),
        ("Adjusted: the paper's", paper.estimate, paper, 0, difference(results.tau)),
        ("Adjusted: robust", robust.estimate, robust, 0, difference(robust.follow_up_used)),
    ]
    cards = []
    for title, value, found, null, measure in rows:
        card = {"title": title, "value": number(value, 3), "measure": measure, "interval": "", "p_value": ""}
        card["reading"] = "No estimate; see below for the reason."
        if value is not None:
            card["interval"] = f"{interval_heading(results)} {limits((found.lower, found.upper), 3)}"
            card["p_value"] = f"p-value {p_value(found.p_value)}"
            card["reading"] = _reading(found.lower, found.upper, null, results.trial.arms.experimental)
        cards.append(card)
    return cards


def _reading(lower: Number, upper: Number, null: float, arm: str) -> str:
    if lower is not None and lower > null:
        return f"Every value in the interval means a higher event rate on {arm}."
    if upper is not None and upper < null:
        return f"Every value in the interval means a lower event rate on {arm}."
    return "Compatible with no effect, which does not show that there is none."


def assumptions(results: Results, spec: Spec) -> list[Assumption]:
    horizon, sensitivity, unit = results.horizon, results.sensitivity, unit_of(results)

    def untestable(name: str) -> str:
        analysis = sensitivity.analyses.get(name)
        return "The data cannot test this. " + (analysis.sentence if analysis else "No sensitivity analysis was run.")

    weak = count(horizon.unsupported_times, "event time")
    relevance = f"Up to {moment(results.tau, unit)}, the smallest gap in treated share is "
    relevance += number(horizon.smallest_gap, 2)
    relevance += (
        f", and the instrument is too weak at {weak}."
        if horizon.unsupported_times
        else ", and every event time is supported."
    )
    by_arm = "The paper's centring also needs censoring to be unrelated to arm."
    if spec.analysis.centring == "risk-set":
        by_arm = "Risk-set centring allows censoring to differ by arm."
    censoring = results.censoring.p_value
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
            f"Leaving follow-up is unrelated to prognosis and to the treatment taken. {by_arm}",
            f"{censored} The data cannot test whether censoring is related to prognosis.",
        ),
        Assumption(
            "Constant effect",
            "Needed only to read the two hazard differences as the effect at every time.",
            f"Test of a constant effect up to {moment(results.tau, unit)}: p-value "
            f"{p_value(results.tests.constant_effect.p_value)}. A large p-value does not show constancy.",
        ),
    ]


def methods(results: Results, spec: Spec, software: dict[str, str]) -> str:
    settings = spec.analysis
    terms = [*settings.covariates, *(f"strata of {name}" for name in settings.strata)]
    allocation = f"was estimated by logistic regression on {', '.join(terms)}" if terms else "was the sample share"
    if settings.allocation != "estimated":
        allocation = f"was taken as known, {moment(settings.allocation)}"
    centring = "at baseline, as in the paper" if settings.centring == "baseline" else "within each risk set"
    rule = "chosen from the strength of the instrument" if settings.tau == "auto" else "as specified"
    libraries = ", ".join(f"{name} {software[name]}" for name in ("numpy", "scipy", "polars"))
    return (
        "The effect of treatment was estimated under the structural cumulative survival model of Ying and Tchetgen "
        "Tchetgen (arXiv:2103.12206), with randomisation as the instrument. The probability of the experimental arm "
        f"{allocation}, and the instrument was centred {centring}. The curve ends at "
        f"{moment(results.tau, unit_of(results))}, {rule}. Tied events form one step, and an event at the time of a "
        f"switch belongs to the {settings.switch_at_event_time} treatment. "
        + ("Case weights were used in every estimate, but not in the counts. " if results.trial.weighted else "")
        + f"The paper's constant effect uses {settings.person_time} person-time. Intervals are at "
        f"{percent(settings.level)}, from influence functions. The uniform band and both tests use "
        f"{count(settings.draws, 'normal multiplier draw')} (seed {settings.seed}), with the "
        f"{settings.statistic} statistic for the test of no effect. "
        "The robust constant effect inverts a weighted score test. It, the automatic "
        "horizon, risk-set centring, the standardised statistic, the adjusted survival curves and the sensitivity "
        "analyses are additions of ivsw, not of the paper. Cox models use Efron's method for ties"
        + (f" and, like the log-rank tests, are stratified by {', '.join(settings.strata)}" if settings.strata else "")
        + f". No p-value is adjusted for multiplicity. "
        f"Software: ivsw {software['ivsw']} on Python {software['python']}, with {libraries}."
    )

"""The warnings. Each is read off the results, so a reader can check it against them."""

from collections.abc import Iterator

from ivsw_cli.analysis.sections import Section
from ivsw_cli.codes import WarningCode
from ivsw_cli.scsm.curve import BAND_FROM_EVENT
from ivsw_cli.spec import Spec
from ivsw_cli.text import count, first_few, limits, moment, number, p_value

Caution = tuple[WarningCode, str]
CENSORING_P = 0.01
SHARE_BEYOND_HORIZON = 0.2
NOTABLE_RISE = 0.02


def cautions(results: Section, spec: Spec) -> list[Section]:
    """The warnings for whichever sections `results` has."""
    found = [
        caution
        for section, check in (
            ("horizon", _curve),
            ("censoring", _censoring),
            ("trial", _data),
            ("robust_constant_effect", _robust),
            ("adjusted_survival", _adjusted),
            ("comparators", _comparators),
        )
        if section in results
        for caution in check(results, spec)
    ]
    return [{"code": code, "message": text, "accepted": code in spec.accept_warnings} for code, text in found]


def _data(results: Section, spec: Spec) -> Iterator[Caution]:
    trial = results["trial"]
    switched = trial["counts"]["switched_before_event"]
    if not switched["experimental"] + switched["control"]:
        yield (
            "no_switching",
            "Nobody switched treatment during follow-up, so nothing was adjusted: the estimates compare the "
            "arms as randomised.",
        )
    for group in trial["exclusions"]:
        if not group["requested"]:
            total = group["experimental"] + group["control"] + group["other"]
            yield (
                "subjects_excluded",
                f"{count(total, 'subject')} left out ({group['reason']}): {group['experimental']} experimental, "
                f"{group['control']} control and {group['other']} in neither. Leaving out randomised patients "
                "can bias every result.",
            )
    for note in trial["notes"]:
        if note["code"] == "unusual_weights":
            yield "unusual_weights", note["message"]


def _curve(results: Section, spec: Spec) -> Iterator[Caution]:
    horizon, curve, unit = results["horizon"], results["curve"], spec.data.time_unit
    if horizon["unsupported_times"]:
        yield (
            "weak_instrument",
            f"At {count(horizon['unsupported_times'], 'event time')} up to tau, the first at "
            f"{moment(horizon['first_unsupported'], unit)}, the arms are too alike in treatment or too small. "
            "From there on B(t), the paper's constant effect, the tests and the adjusted survival curves may be "
            "far from the truth. Prefer the robust constant effect, or an earlier tau.",
        )
    events = horizon["events_used"] + horizon["events_after"]
    if horizon["rule"] == "auto" and horizon["events_after"] > SHARE_BEYOND_HORIZON * events:
        yield (
            "horizon_shortened",
            f"The curve and its tests use only {horizon['events_used']:,} of {events:,} events, and say nothing "
            f"about the time after {moment(results['tau'], unit)}. The robust constant effect uses later events too.",
        )
    if curve["diverged_at"] is not None:
        yield (
            "curve_diverged",
            f"The estimate of B(t) runs away at {moment(curve['diverged_at'], unit)}, so the curve ends before "
            "then and its last values are not to be trusted. The paper's constant effect, the tests and the "
            "adjusted survival curves are not given. Choose an earlier tau.",
        )
    if curve["unstable_from"] is not None:
        remedy = "Set `centring: risk-set`, or choose" if spec.analysis.centring == "baseline" else "Choose"
        yield (
            "unstable_denominator",
            f"At {moment(curve['unstable_from'], unit)} the estimator divides by a much smaller number than the "
            "difference in treatment implies, as happens when one arm has thinned out. From there on B(t) and what "
            f"is made from it may swing widely; the robust constant effect does not. {remedy} an earlier tau.",
        )
    if curve["skipped_steps"]:
        yield (
            "small_denominator",
            f"At {count(curve['skipped_steps'], 'event time')} there was almost nothing to divide by, so the curve "
            "was held flat there and its interval is too narrow. Choose an earlier tau.",
        )
    if horizon["events_used"] < BAND_FROM_EVENT:
        yield (
            "few_events",
            f"With {count(horizon['events_used'], 'event')} up to tau there is no uniform band, and the intervals "
            "and p-values, which assume many events, are unreliable.",
        )
    if results["tau"] > results["trial"]["last_follow_up"]:
        yield (
            "tau_beyond_follow_up",
            f"tau is {moment(results['tau'], unit)}, but nobody was followed past "
            f"{moment(results['trial']['last_follow_up'], unit)}, so the results hold only up to then. Check its unit.",
        )
    if late := [moment(p["time"]) for p in curve["at"] if p["time"] > results["tau"] and p["estimate"] is None]:
        yield "times_beyond_tau", f"B(t) is not given at {first_few(late)}, which is after the curve ends."


def _censoring(results: Section, spec: Spec) -> Iterator[Caution]:
    p = results["censoring"]["p_value"]
    if spec.analysis.centring == "baseline" and p is not None and p < CENSORING_P:
        yield (
            "censoring_differs_by_arm",
            f"Patients leave follow-up at different rates in the two arms (log-rank p-value {p_value(p)}). The "
            "paper's estimator assumes that they do not, and can be badly biased. Set `centring: risk-set` under "
            "analysis. The robust constant effect does not make this assumption.",
        )


def _robust(results: Section, spec: Spec) -> Iterator[Caution]:
    robust = results["robust_constant_effect"]
    if robust["reason"]:
        yield (
            "robust_no_root",
            f"There is no robust constant effect, nor its sensitivity analyses. {robust['reason']}",
        )
        return
    searched = limits(robust["searched"], 3)
    if not robust["roots"]:
        yield (
            "robust_no_root",
            f"No constant effect from {searched} balances the arms, so there is no robust estimate.",
        )
    if len(robust["roots"]) > 1:
        roots = first_few([number(root, 3) for root in robust["roots"]])
        yield (
            "robust_several_roots",
            f"Several constant effects balance the arms ({roots}), so none is singled out.",
        )
    if robust["pieces"] and None in (robust["lower"], robust["upper"]):
        yield (
            "robust_interval_open",
            f"The robust interval does not close within the range searched, {searched}: the data cannot rule out "
            "a very large effect.",
        )
    if robust["interval"] == "broken":
        pieces = first_few([limits(piece, digits=3) for piece in robust["pieces"]])
        yield (
            "robust_interval_broken",
            f"The robust confidence set is in pieces ({pieces}). Its limits span them all.",
        )


def _adjusted(results: Section, spec: Spec) -> Iterator[Caution]:
    adjusted = results["adjusted_survival"]
    if adjusted is None:
        if results["curve"]["diverged_at"] is None:
            yield (
                "adjusted_survival_rises",
                "The adjusted survival curves rise without bound, and are not given.",
            )
    elif (rise := max(adjusted["largest_rise"].values())) > NOTABLE_RISE:
        yield (
            "adjusted_survival_rises",
            f"An adjusted survival curve rises by as much as {number(100 * rise, 2)} percentage points, which true "
            "survival cannot do. It is shown as estimated; the rise reflects noise or a model that does not fit.",
        )


def _comparators(results: Section, spec: Spec) -> Iterator[Caution]:
    for fitted in results["comparators"].values():
        if fitted["reason"]:
            yield "comparator_failed", f"{fitted['label']} could not be fitted. {fitted['reason']}"
    rival = results["comparators"].get("rpsftm")
    if rival and rival["psi"] is not None and (rival["interval"] != "closed" or len(rival["roots"]) > 1):
        yield (
            "rpsftm_irregular",
            f"Over psi from {limits(rival['searched'], 2)}, RPSFTM finds {count(len(rival['roots']), 'root')} and "
            f"its confidence set is {rival['interval']}. The hazard ratio's interval does not show this uncertainty.",
        )

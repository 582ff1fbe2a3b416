"""Every method, and the spec that they complete. To add a method, add it to COMPARATORS."""

from collections.abc import Collection, Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, create_model

from ivsw_cli.common.text import quote
from ivsw_cli.errors import SpecError
from ivsw_cli.methods import naive
from ivsw_cli.methods.censoring.weights import DROPOUT_ROLES, censoring_needs
from ivsw_cli.methods.ipe import Ipe
from ivsw_cli.methods.rpsftm import Rpsftm
from ivsw_cli.methods.scsm.method import Scsm
from ivsw_cli.methods.shape import Comparator, Method, by_bootstrap
from ivsw_cli.methods.structural.method import StructuralHazardRatio
from ivsw_cli.methods.two_stage.method import TwoStage, TwoStageG
from ivsw_cli.methods.weighting.method import Ipcw, Msm
from ivsw_cli.results.cautions import CODES
from ivsw_cli.spec.analysis import CENSORING
from ivsw_cli.spec.fields import Several
from ivsw_cli.spec.model import Spec, read_spec
from ivsw_cli.spec.needs import Needs
from ivsw_cli.trial import Trial

SCSM = Scsm()
ITT = naive.INTENTION_TO_TREAT
USUAL = (ITT, naive.EXCLUDE_SWITCHERS, naive.CENSOR_AT_SWITCH, naive.AS_TREATED, Rpsftm())
"""Those that `simulate --comparators` fits."""
COMPARATORS: dict[str, Comparator[Any]] = {
    method.name: method for method in (*USUAL, StructuralHazardRatio(), Ipe(), Ipcw(), Msm(), TwoStage(), TwoStageG())
}


def warning_codes() -> tuple[str, ...]:
    return tuple(dict.fromkeys((*CODES, *(code for method in COMPARATORS.values() for code in method.codes))))


def spec_model() -> type[Spec]:
    return _spec_model(tuple(COMPARATORS.values()))


@cache
def _spec_model(methods: tuple[Comparator[Any], ...]) -> type[Spec]:
    names = tuple(method.name for method in methods)
    listed: Any = Several
    fields: dict[str, Any] = {
        "comparators": (listed[Literal[names]], Field(("itt",), description=f"Any of {', '.join(names)}.")),
        "accept_warnings": (
            listed[Literal[warning_codes()]],
            Field((), description="Warning codes that --strict lets pass."),
        ),
    }
    for method in methods:
        if method.section:
            default = Field(method.options.model_validate({}), description=f"Settings of {method.name}.")
            fields[method.section] = (method.options, default)
    return create_model("Spec", __base__=Spec, **fields)


def load_spec(source: Path | Mapping[str, Any] | None, **overrides: Any) -> Spec:
    """Read a spec. `overrides` that are not None replace keys of its analysis section."""
    return completed(read_spec(spec_model(), source, **overrides))


def completed(spec: Spec) -> Spec:
    """With the methods that it names among its comparators. Raises SpecError if they cannot do as it asks."""
    primary, other = spec.analysis.primary, spec.analysis.cross_check
    if primary is not None and primary not in (choices := (SCSM.name, SCSM.robust_name, *COMPARATORS)):
        raise SpecError(f"analysis.primary cannot be {quote(primary)}. Choose from {', '.join(choices)}.")
    if other is not None and (problem := _unpaired(spec, other)):
        raise SpecError(f"analysis.cross_check cannot be {quote(other)}. {problem}")
    if spec.sensitivity.switch_benefit and "switch_benefit" not in method_named(primary).varies:
        able = " or ".join(name for name, method in COMPARATORS.items() if "switch_benefit" in method.varies)
        raise SpecError(f"sensitivity.switch_benefit needs analysis.primary to be {able}. Remove it, or change that.")
    if unlisted := [name for name in (primary, other) if name in COMPARATORS and name not in spec.comparators]:
        spec = spec.model_copy(update={"comparators": (*spec.comparators, *unlisted)})
    for method in (COMPARATORS[name] for name in (ITT.name, *spec.comparators)):
        asked = by_bootstrap(options_of(method, spec)) and not by_bootstrap(method.options())
        if asked and spec.analysis.bootstrap < 2:
            raise SpecError(
                f"{method.section}.interval is bootstrap, but there are too few replicates. Set analysis.bootstrap, to "
                "1000, say."
            )
    return spec


def method_named(name: str | None) -> Method[Any, Any]:
    """The robust effect belongs to the SCSM."""
    return COMPARATORS.get(name or "", SCSM)


def _unpaired(spec: Spec, other: str) -> str | None:
    """Why these two cannot check each other."""
    methods, primary = {SCSM.name: SCSM, **COMPARATORS}, spec.analysis.primary
    kinds = {name: method.rests_on for name, method in methods.items() if method.rests_on}
    if primary not in kinds or primary is None:
        return f"It needs analysis.primary to be one of {', '.join(kinds)}."
    if kinds.get(other) in (None, kinds[primary]):
        choices = ", ".join(name for name, kind in kinds.items() if kind != kinds[primary])
        return f"The primary rests on {kinds[primary]}, so choose a method that does not: {choices}."
    differ = "The two would have different estimands"
    for cause in ("other_therapy", *["dropout"] * spec.insists_on_dropout):
        if len(able := [name for name in (primary, other) if cause in spec.asks_of(name)]) == 1:
            return f"{differ}: only {able[0]} is in {cause}.methods. List both there, or neither."
    if primary in COMPARATORS and other in COMPARATORS:
        first, second = (
            set(x.conditional_on(options_of(x, spec), spec)) - set(spec.analysis.strata)
            for x in (COMPARATORS[primary], COMPARATORS[other])
        )
        if first != second:
            return (
                f"{differ}: only one hazard ratio is conditional on {', '.join(sorted(first ^ second))}. Remove that "
                "from analysis.adjust_for or `stabilise`, or choose a pair that both adjust for it."
            )
        if spec.analysis.tau != "auto" and (short := {primary, other} & set(CENSORING)):
            return f"{differ}: only {short.pop()} stops at analysis.tau. Set that to auto, or use data.cutoff_at."
    return None


def idle_keys(spec: Spec, others: Iterable[Spec] = ()) -> list[str]:
    """Those that no method reads, in this spec or its alternatives. They are no error, since `export` can use them."""
    run = [(COMPARATORS[name], spec) for name in (ITT.name, *spec.comparators)]
    run += [(COMPARATORS[x.analysis.primary], x) for x in others if x.analysis.primary in COMPARATORS]
    names = {SCSM.name, *(method.name for method, _ in run)}
    idle = [
        str(method.section)
        for method in COMPARATORS.values()
        if method.name not in names and options_of(method, spec) != method.options()
    ]
    for key, listed in (("dropout", spec.dropout.methods), ("other_therapy", spec.other_therapy.methods)):
        idle += [f"{name} in {key}.methods" for name in listed if name not in {*names, *CENSORING}]
    if spec.analysis.strata_terms == "main" and not any(x.has_stratum_terms(options_of(x, own)) for x, own in run):
        idle.append("analysis.strata_terms")
    return idle


def options_of(method: Method[Any, Any], spec: Spec) -> Any:
    return getattr(spec, method.section) if method.section else method.options()


def offers(roles: Collection[str], covariates: list[str]) -> dict[str, tuple[str, Mapping[str, Any]]]:
    """For a draft: the methods that a file with these roles allows, each with its key and its section."""
    drafted = ((method, method.drafted(roles, covariates)) for method in COMPARATORS.values())
    return {method.name: (method.section, section) for method, section in drafted if method.section and section}


def needs_of(spec: Spec) -> Needs:
    needs = censoring_needs(spec)
    if spec.analysis.adjust_for:
        needs |= Needs(baseline={"analysis.adjust_for": spec.analysis.adjust_for})
    for name in spec.comparators:
        own = COMPARATORS[name].needs(options_of(COMPARATORS[name], spec))
        needs |= own.after(Trial.with_other_therapy_as_switch) if spec.switches_at_other_therapy(name) else own
    if spec.checks != "original" and (needs.covariates or spec.analysis.strata or spec.analysis.covariates):
        needs |= Needs(optional=DROPOUT_ROLES)  # to see whether those covariates predict dropout
    return needs

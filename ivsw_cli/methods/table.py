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
from ivsw_cli.methods.comparator import Comparator
from ivsw_cli.methods.ipe import Ipe
from ivsw_cli.methods.rpsftm import Rpsftm
from ivsw_cli.methods.scsm.method import Scsm
from ivsw_cli.methods.scsm.robust_method import RobustConstantEffect
from ivsw_cli.methods.shape import Method
from ivsw_cli.methods.structural.method import StructuralHazardRatio
from ivsw_cli.methods.two_stage.method import TwoStage, TwoStageG
from ivsw_cli.methods.weighting.method import Ipcw, Msm
from ivsw_cli.results.warning_rules import RULES, counts
from ivsw_cli.spec.analysis import CENSORING
from ivsw_cli.spec.fields import Several
from ivsw_cli.spec.model import Spec, read_spec
from ivsw_cli.spec.needs import Needs
from ivsw_cli.trial import Trial

MODEL_ESTIMATORS = (Scsm(), RobustConstantEffect())
"""The paper's model gives these two, whatever the spec lists."""
ITT = naive.INTENTION_TO_TREAT
SIMULATED_COMPARATORS = (ITT, naive.EXCLUDE_SWITCHERS, naive.CENSOR_AT_SWITCH, naive.AS_TREATED, Rpsftm())
"""Those that `simulate --comparators` fits."""
COMPARATORS: dict[str, Comparator[Any]] = {
    method.name: method
    for method in (*SIMULATED_COMPARATORS, StructuralHazardRatio(), Ipe(), Ipcw(), Msm(), TwoStage(), TwoStageG())
}


def all_methods() -> dict[str, Method[Any]]:
    return {**{method.name: method for method in MODEL_ESTIMATORS}, **COMPARATORS}


def with_shared_models(names: Iterable[str]) -> tuple[str, ...]:
    """Return these methods, and all that share a model with one of them, in the order in which to fit them."""
    methods = all_methods()
    models = dict.fromkeys(methods[name].model for name in names)
    return tuple(name for model in models for name, method in methods.items() if method.model == model)


def spec_model() -> type[Spec]:
    return _spec_model(tuple(COMPARATORS.values()), tuple(RULES))


@cache
def _spec_model(methods: tuple[Comparator[Any], ...], warning_codes: tuple[str, ...]) -> type[Spec]:
    names = tuple(method.name for method in methods)
    listed: Any = Several
    fields: dict[str, Any] = {
        "comparators": (listed[Literal[names]], Field(("itt",), description=f"Any of {', '.join(names)}.")),
        "accept_warnings": (
            listed[Literal[warning_codes]],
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
    return complete_spec(read_spec(spec_model(), source, **overrides))


def complete_spec(spec: Spec) -> Spec:
    """With the methods that it names among its comparators. Raises SpecError if they cannot do as it asks."""
    primary, other = spec.analysis.primary, spec.analysis.cross_check
    methods = all_methods()
    if primary is not None and primary not in methods:
        raise SpecError(f"analysis.primary cannot be {quote(primary)}. Choose from {', '.join(methods)}.")
    if other is not None and (problem := _unpaired(spec, other)):
        raise SpecError(f"analysis.cross_check cannot be {quote(other)}. {problem}")
    able = [name for name, method in methods.items() if "switch_benefit" in method.sensitivity_parameters]
    if spec.sensitivity.switch_benefit and primary not in able:
        raise SpecError(
            f"sensitivity.switch_benefit needs analysis.primary to be {' or '.join(able)}. Remove it, or change that."
        )
    if unlisted := [name for name in (primary, other) if name in COMPARATORS and name not in spec.comparators]:
        spec = spec.model_copy(update={"comparators": (*spec.comparators, *unlisted)})
    for method in (methods[name] for name in spec.methods):
        asked = method.has_bootstrap_interval(method.options_in(spec)) and not method.has_bootstrap_interval(
            method.options()
        )
        if asked and spec.analysis.bootstrap < 2:
            raise SpecError(
                f"{method.section}.interval is bootstrap, but there are too few replicates. Set analysis.bootstrap, to "
                "1000, say."
            )
    return spec


def _unpaired(spec: Spec, other: str) -> str | None:
    """Why these two cannot check each other."""
    methods, primary = all_methods(), spec.analysis.primary
    kinds = {name: method.assumption_family for name, method in methods.items() if method.assumption_family}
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
            set(x.conditional_on(x.options_in(spec), spec)) - set(spec.analysis.strata)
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


def unused_keys(spec: Spec, others: Iterable[Spec] = ()) -> list[str]:
    """Those that no method reads, in this spec or its alternatives. They are no error, since `export` can use them."""
    run = [(COMPARATORS[name], spec) for name in (ITT.name, *spec.comparators)]
    run += [(COMPARATORS[x.analysis.primary], x) for x in others if x.analysis.primary in COMPARATORS]
    names = {*spec.methods, *(method.name for method, _ in run)}
    idle = [
        str(method.section)
        for method in COMPARATORS.values()
        if method.name not in names and method.options_in(spec) != method.options()
    ]
    for key, listed in (("dropout", spec.dropout.methods), ("other_therapy", spec.other_therapy.methods)):
        idle += [f"{name} in {key}.methods" for name in listed if name not in {*names, *CENSORING}]
    if spec.analysis.strata_terms == "main" and not any(x.has_stratum_terms(x.options_in(own)) for x, own in run):
        idle.append("analysis.strata_terms")
    return idle


def suggested_methods(roles: Collection[str], covariates: list[str]) -> dict[str, tuple[str, Mapping[str, Any]]]:
    """For a draft: the methods that a file with these roles allows, each with its key and its section."""
    offered = {}
    for method in COMPARATORS.values():
        section = method.suggested_options(roles, covariates)
        if method.section and section and set(method.needs(method.options(**section)).roles) <= set(roles):
            offered[method.name] = method.section, section
    return offered


def needs_of(spec: Spec) -> Needs:
    needs = censoring_needs(spec)
    if spec.analysis.adjust_for:
        needs |= Needs(baseline={"analysis.adjust_for": spec.analysis.adjust_for})
    for name in spec.comparators:
        own = COMPARATORS[name].needs(COMPARATORS[name].options_in(spec))
        needs |= own.after(Trial.with_other_therapy_as_switch) if spec.switches_at_other_therapy(name) else own
    if counts(spec, "dropout_not_adjusted", "likely") and (
        needs.covariates or spec.analysis.strata or spec.analysis.covariates
    ):
        needs |= Needs(optional=DROPOUT_ROLES)  # to see whether those covariates predict dropout
    return needs

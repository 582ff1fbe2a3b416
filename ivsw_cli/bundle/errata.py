"""Every result that a release got wrong, and a later one corrected. docs/versions.md is made from this table.

`verify` never reruns an old rule. Where an earlier bundle differs from its rerun, it asks whether an erratum explains
that. So keep each one narrow: whatever it covers, an edit could hide behind.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from ivsw_cli.analysis.request import Request
from ivsw_cli.bundle.compare import Difference
from ivsw_cli.bundle.releases import Version, version_of
from ivsw_cli.results.documents import Results
from ivsw_cli.results.report_context import NOT_RECENSORED


@dataclass(frozen=True)
class Rerun:
    """What an erratum may ask about, to say whether it concerns one method of one bundle."""

    request: Request
    results: Results
    row: str  # of the comparison: a method, or that method without recensoring
    difference: Difference
    had_failed: bool  # the bundle has this row with no hazard ratio, and the rerun gives one
    separation_differs: bool  # only one of the two calls some term of its models separated

    @property
    def method(self) -> str:
        return self.row.removesuffix(NOT_RECENSORED)

    @property
    def bootstrapped(self) -> bool:
        """Intention to treat and the curve B(t) have intervals of their own."""
        return self.results.comparison.replicates > 0 and self.method in self.results.comparators.keys() - {"itt"}

    @property
    def switches_both_ways(self) -> bool:
        """Whether someone started the experimental treatment during follow-up, and someone stopped it."""
        spells = self.request.trial.spells
        return len(set(spells.treated[spells.start > 0].tolist())) == 2

    @property
    def nearly_separated(self) -> bool:
        """Whether some term of the method's models is separated, or has a coefficient that the data hardly bound."""
        models = getattr(self.results.comparators.get(self.method), "models", ())
        return any(term.separated or not term.se or term.se > LOOSE for model in models for term in model.terms)

    def noted(self, code: str) -> bool:
        return any(note.code == code for note in self.results.trial.notes)

    def option(self, key: str) -> object:
        return getattr(getattr(self.request.spec, self.method.replace("-", "_"), None), key, None)


@dataclass(frozen=True)
class Erratum:
    release: str  # that corrected it
    wrong: str
    effect: str  # what a user may notice
    methods: tuple[str, ...] = ()  # that it concerns; by default any, and the data
    concerns: Callable[[Rerun], object] = lambda rerun: True
    results: tuple[str, ...] = ()  # that it can move, as patterns of the places that `verify` prints
    codes: tuple[str, ...] = ()  # of the warnings and notes that it can add or remove
    fills_gaps: bool = False  # what it corrects also left keys and tables unwritten
    moves_estimate: bool = False  # then a bundle that it touches fails, and is told why

    verdict: str = ""  # on a bundle that holds it, where that does not follow from the rest

    def __str__(self) -> str:
        return f"Corrected in {self.release}: {self.wrong}."

    def explains(self, rerun: Rerun) -> bool:
        difference = rerun.difference
        if difference.missing and not (self.fills_gaps or self.moves_estimate):
            return False
        moved = difference.code in self.codes or any(fnmatchcase(difference.place.name, x) for x in self.results)
        return moved and (not self.methods or rerun.method in self.methods) and bool(self.concerns(rerun))


LOOSE = 3.0  # a standard error, on the log scale
ANYTHING = ("*",)
CURVE_LIMITS = tuple(
    pattern.format(limit)
    for limit in ("lower", "upper")
    for pattern in (
        "*.restricted_mean.*.{}",
        "*.median.*.{}",
        "*.survival[[]*.{}",
        "comparison*.csv, {}*",
        "sensitivity_primary.csv, {}*",
    )
)
BOOTSTRAP = (*CURVE_LIMITS, "*.failed_replicates", "comparison_curves.csv, requested times")
RATIO_LIMITS = (
    "*.lower",
    "*.upper",
    "*.p_value",
    "comparators.csv, lower*",
    "comparators.csv, upper*",
    "comparators.csv, p_value*",
)
SENSITIVITY = ("results.json, primary.sensitivity*", "sensitivity_primary.csv*")
TWO_STAGE = ("two-stage", "two-stage-g")
MODEL_SWITCHING = ("ipcw", "msm", *TWO_STAGE)

ERRATA = (
    Erratum(
        "0.2.0",
        "Some files were misread, and an impossible restricted mean was given",
        "The file is refused or warned of, and the mean is withheld",
        results=("results.json, trial.*", "results.json, adjusted_survival.restricted_mean.*"),
        moves_estimate=True,
    ),
    Erratum(
        "0.2.0", "The encoding was noted even where no column in use needed it", "The note goes", codes=("encoding",)
    ),
    Erratum(
        "0.3.0",
        "A bootstrap replicate could take another root than the data's own rule gives, or fail for its neighbours or "
        "through rounding; and resampling within small strata lost variance",
        "Bootstrap intervals of curves, medians and restricted means move",
        concerns=lambda rerun: rerun.bootstrapped,
        results=BOOTSTRAP,
        codes=("bootstrap_failures",),
    ),
    Erratum(
        "0.3.0",
        "Those faults of the bootstrap also reached the two-stage hazard ratios, which have no other interval",
        "Their intervals and p-values move",
        TWO_STAGE,
        lambda rerun: rerun.bootstrapped,
        RATIO_LIMITS,
    ),
    Erratum(
        "0.3.0",
        "A valid model could fail for its basis or through rounding, and Cox IPCW was refused from about 8,000 "
        "subjects with untied times",
        "A method that had failed gives an estimate",
        concerns=lambda rerun: rerun.had_failed and not rerun.difference.was_number,
        results=ANYTHING,
        fills_gaps=True,
    ),
    Erratum(
        "0.3.0",
        "Beside a primary that had failed so, intention to treat was not given the primary's covariates or period",
        "`primary.intention_to_treat` moves",
        concerns=lambda rerun: (
            rerun.had_failed and (primary := rerun.results.primary) and (primary.conditional_on or primary.until)
        ),
        results=("results.json, primary.intention_to_treat.*",),
    ),
    Erratum(
        "0.3.0",
        "Such a model could also fail in a sensitivity analysis",
        "A value that had no estimate has one",
        MODEL_SWITCHING,
        lambda rerun: rerun.difference.was_empty,
        SENSITIVITY,
        fills_gaps=True,
    ),
    Erratum(
        "0.3.0",
        "In a nearly separated model, rounding decided the values that the data do not determine",
        "Those coefficients move or are `null`, the limits of psi move, and their warnings may come or go",
        MODEL_SWITCHING,
        lambda rerun: rerun.nearly_separated or rerun.separation_differs or rerun.difference.code,
        results=("*.models[[]*.terms[[]*", "*.psi_by_arm.*.lower", "*.psi_by_arm.*.upper", "two_stage_g_z_*.csv, z*"),
        codes=("separation", "switching_at_progression", "two_stage_g_irregular"),
    ),
    Erratum(
        "0.3.0",
        "Nearly collinear covariates, such as the powers of age, were called separated",
        "Their coefficients are given, and the warning `separation` goes",
        concerns=lambda rerun: rerun.separation_differs or (rerun.difference.code and not rerun.difference.was_empty),
        results=tuple(f"*.terms[[]*].{key}" for key in ("coefficient", "se", "separated")),
        codes=("separation",),
    ),
    Erratum(
        "0.3.0",
        "Such covariates could also silence the test of whether dropout depends on them",
        "`dropout_not_adjusted` may be raised",
        concerns=lambda rerun: len(rerun.request.trial.covariate_rows.terms) > 2,
        codes=("dropout_not_adjusted",),
    ),
    Erratum(
        "0.3.0",
        "Where the model of switching failed at some values of psi, g-estimation could take another root",
        "The estimate moves",
        ("two-stage-g",),
        results=ANYTHING,
        moves_estimate=True,
    ),
    Erratum(
        "0.3.0",
        "The interval that keeps the unadjusted p-value could be far too narrow",
        "`interval_unreliable` is raised, so **`--strict` may start to fail**",
        concerns=lambda rerun: rerun.option("interval") == "itt-p",
        codes=("interval_unreliable",),
    ),
    Erratum(
        "0.3.0",
        "The grid of `visits_every` could fall just ahead of each visit, and use stale covariates",
        "The estimate moves",
        concerns=lambda rerun: rerun.option("visits_every"),
        results=ANYTHING,
        moves_estimate=True,
    ),
    Erratum(
        "0.3.0",
        "PFS, or 0 for never, was taken for progression; and some methods counted a switch at exit",
        "ivsw asks, or the estimate moves",
        MODEL_SWITCHING,
        lambda rerun: (
            rerun.request.trial.progression is not None
            or rerun.request.spec.sensitivity.tau
            or rerun.noted("switch_after_follow_up")
        ),
        ANYTHING,
        moves_estimate=True,
    ),
    Erratum(
        "0.3.0",
        "Factors, durations, time zones and missing codes that a file declares were ignored",
        "ivsw asks, or the estimate moves",
        concerns=lambda rerun: any(file.path.suffix.lower() != ".csv" for file in rerun.request.inputs.values()),
        results=("results.json, trial.*", "*.models[[]*"),
        moves_estimate=True,
    ),
    Erratum(
        "0.3.0",
        "If the robust effect could not be fitted, the primary's sensitivity analyses were skipped",
        "They are run",
        concerns=lambda rerun: (robust := rerun.results.robust_constant_effect) and robust.reason,
        results=SENSITIVITY,
        moves_estimate=True,
    ),
    Erratum(
        "0.4.0",
        "Rounding could put a point of the `visits_every` grid just before a progression or an event at the same time, "
        "so that the result depended on the unit of time",
        "The estimate moves",
        concerns=lambda rerun: rerun.option("visits_every"),
        results=ANYTHING,
        moves_estimate=True,
    ),
    Erratum(
        "0.4.0",
        "Where subjects came to the same time on treatment by different switches, rounding broke the tie between "
        "their counterfactual times",
        "psi, its limits or the hazard ratio may move a little",
        ("rpsftm", "ipe"),
        lambda rerun: rerun.switches_both_ways,
        ANYTHING,
        moves_estimate=True,
    ),
    Erratum(
        "0.4.0",
        "A stratum or category that identifies subjects, such as `strata: [id]`, put their ids in the bundle",
        "Its levels are numbered. **Look for ids before you share an earlier bundle**",
        concerns=lambda rerun: rerun.noted("labels_withheld"),
        results=("results.json, trial.strata*", "*.terms[[]*].name"),
    ),
    Erratum(
        "0.4.0",
        "A result such as <9 in AVALC, beside an empty AVAL, was passed over, and an earlier value was used",
        "ivsw asks for `below_limit`",
        concerns=lambda rerun: rerun.noted("below_limit"),
        results=ANYTHING,
        moves_estimate=True,
    ),
    # A bundle that these concern is refused or rerun as it was, or there is no such bundle.
    Erratum(
        "0.4.0",
        "Placeholder dates, years of two eras, day numbers, dates that a spreadsheet had half converted, and study "
        "days counted "
        "from the first dose were taken on trust",
        "[The run stops](data.md#what-cannot-be-true), and names the cells",
        verdict="Fails, as `rerun_failed`",
    ),
    Erratum(
        "0.4.0",
        "A filter of `null` matched no row",
        "It keeps the empty cells, so the estimate moves. **Run the original spec again**",
        verdict="Passes: its `spec.yaml` has `[]` there, which still matches no row",
    ),
    Erratum(
        "0.3.0",
        "A supportive curve that could not be fitted, or a joint estimate with no variance, stopped the run",
        "It completes, with a warning or a reason",
    ),
    Erratum(
        "0.3.0",
        "The export had rows of almost no length, and lacked the curves' weights",
        "Those rows are joined to their neighbours. `rows.csv` has a last column, `curve_weight`: **a script that "
        "takes every other column for a covariate must drop it**",
    ),
    Erratum(
        "0.3.0",
        "`simulate --like` ran each method with settings of its own",
        "It runs [the spec's](simulation.md#a-trial-like-yours), and recensors only if the data have a cut-off, so "
        "its tables move",
    ),
    Erratum(
        "0.4.0",
        "`simulate` held a hazard ratio that is conditional on covariates, or stops at tau, against a marginal truth "
        "over all follow-up",
        "The truth, bias and coverage of that ratio move",
    ),
    Erratum(
        "0.4.0",
        "`simulate` did not raise the warnings that `estimate` does on the same trial",
        "`warnings`, `misses_without_warning` and the rates of warnings move. An exported trial's spec states the "
        "study's horizon",
    ),
)


def _had_failed(differences: Sequence[Difference]) -> set[str | None]:
    """Return the rows that the rerun fits, and that the bundle shows in every place to have failed."""

    def rows(pattern: str, was_empty: bool = True) -> set[str | None]:
        alike = (x for x in differences if x.was_empty == was_empty and not x.missing)
        return {x.place.method for x in alike if fnmatchcase(x.place.name, pattern)}

    failed = rows("results.json, comparators.*.hazard_ratio") & rows("comparators.csv, hazard_ratio*")
    failed &= rows("results.json, comparators.*.reason", was_empty=False)
    failed &= {x.place.method for x in differences if x.code == "comparator_failed" and not x.was_empty}
    not_recensored = rows("*.without_recensoring.hazard_ratio") & rows("*-recensoring.hazard_ratio.estimate")
    not_recensored &= rows("*.without_recensoring.reason", was_empty=False)
    return failed | {f"{name}{NOT_RECENSORED}" for name in failed} | not_recensored


def errata_for(
    differences: Sequence[Difference], release: Version, request: Request, results: Results
) -> dict[Difference, list[Erratum]]:
    """Return, for each difference in a bundle of this release, the later errata that could explain it."""
    later = [erratum for erratum in ERRATA if release < version_of(erratum.release)]
    failed = _had_failed(differences)
    separated = {x.place.method for x in differences if x.place.name.endswith(".separated")}
    explained = {}
    for difference in differences:
        row = difference.place.method or ""
        rerun = Rerun(request, results, row, difference, row in failed, difference.place.method in separated)
        explained[difference] = [erratum for erratum in later if erratum.explains(rerun)]
    return explained

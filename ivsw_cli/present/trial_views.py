"""The trial as it was read, in words and tables."""

from collections.abc import Mapping, Sequence

from ivsw_cli.common.text import count_of, format_percent, format_time
from ivsw_cli.results.arms import ARMS
from ivsw_cli.results.blocks import ReportTable
from ivsw_cli.results.documents import Description
from ivsw_cli.results.trial import TrialSummary
from ivsw_cli.results.warning_rules import RULES


def heading(trial: TrialSummary, source: str) -> str:
    subjects = count_of(trial.size, "subject")
    return f"{source}{' (synthetic data)' * trial.synthetic}: {subjects}"


def switching_line(trial: TrialSummary) -> str:
    switched, sizes = trial.counts.switched_before_event, trial.subjects
    shares = " and ".join(f"{switched[arm]:,} of {sizes[arm]:,} on {trial.arms[arm]}" for arm in ARMS)
    return f"{count_of(trial.counts.events.experimental + trial.counts.events.control, 'event')}; {shares} switched."


def _names(names: str | Sequence[str] | Mapping[str, Sequence[str]]) -> str:
    if isinstance(names, Mapping):
        return "; ".join(f"{arm}: {_names(own)}" for arm, own in names.items() if own)
    return names if isinstance(names, str) else ", ".join(names)


def roles_view(results: Description, covariates: Sequence[str], strata: Sequence[str]) -> ReportTable:
    trial, roles = results.trial, {**results.columns, "covariates": covariates, "strata": strata}
    rows = [[role, _names(names)] for role, names in roles.items() if names]
    notes = [f"Follow-up runs to {format_time(trial.last_follow_up, trial.time_unit)}."]
    return ReportTable(f"Layout: {trial.layout}, {count_of(trial.rows, 'row')}", ["Role", "Column"], rows, notes)


def filters_view(trial: TrialSummary) -> ReportTable:
    filters = trial.filters or ()
    rows = [[one.key, f"{one.rule}: {one.rows_kept:,} of {count_of(one.rows_before, 'row')} kept"] for one in filters]
    notes = ["Under one key, each filter applies to the rows that the one above it kept."] * (
        len({one.key for one in filters}) < len(filters)
    )
    notes += [
        f"The filter '{one.rule}' also left out {count_of(one.rows_without_value, 'row')} with an empty cell."
        for one in filters
        if one.rows_without_value
    ]
    return ReportTable("Filters", ["", ""], rows, notes, prose=True)


def derived_view(trial: TrialSummary) -> ReportTable:
    rows, notes = [], []
    for column in trial.derived or ():
        changes, each = column.at_baseline is not None, column.rows / max(column.subjects, 1)
        gap = format_time(column.median_gap, trial.time_unit) if column.median_gap else ""
        rows.append(
            [column.name, f"{column.subjects:,}", f"{column.at_baseline:,}" if changes else "", f"{each:.1f}", gap]
        )
        ignored = "; ".join(f"{count_of(n, 'row')} {reason}" for reason, n in column.ignored.items())
        notes.append(f"{column.name} is {column.rule} in {column.table}. Ignored: {ignored or 'nothing'}.")
    header = ["Column", f"Subjects with it, of {trial.size:,}", "At baseline", "Rows each", "Median gap"]
    return ReportTable("Derived columns", header, rows, notes)


def trial_view(trial: TrialSummary, level: float) -> ReportTable:
    sizes = trial.subjects
    rows = [["Subjects", *(f"{sizes[arm]:,}" for arm in ARMS), ""]]
    for found, name in (
        (trial.counts.events, "Events"),
        (trial.counts.switched, "Switched"),
        (trial.counts.switched_before_event, "Switched before exit"),
    ):
        gap = f"{100 * found.difference:.1f}"
        if found.lower is not None and found.upper is not None:
            gap += f" ({100 * found.lower:.1f} to {100 * found.upper:.1f})"
        rows.append([name, *(f"{found[arm]:,} ({found[arm] / sizes[arm]:.1%})" for arm in ARMS), gap])
    notes = [f"Experimental arm: {trial.arms.experimental}. Exit is the event or censoring."]
    if began := trial.other_therapy:
        rows.append(
            [
                "Began another therapy",
                *(f"{began[arm].subjects:,} ({began[arm].subjects / sizes[arm]:.1%})" for arm in ARMS),
                "",
            ]
        )
        starts = [
            f"{format_time(own.median, trial.time_unit)} ({format_time(own.first or 0)} to "
            f"{format_time(own.third or 0)}) on "
            f"{trial.arms[arm]}"
            for arm in ARMS
            if (own := began[arm]).median is not None
        ]
        notes += [f"Median (quartiles) start of another therapy: {'; '.join(starts)}."] * bool(starts)
    notes += [
        f"Left out ({group.reason}): {group.experimental:,} on {trial.arms.experimental}, {group.control:,} on "
        f"{trial.arms.control}, {group.other:,} in neither."
        for group in trial.exclusions
    ]
    notes += [note.message for note in trial.notes if note.code not in RULES]
    header = ["", *(trial.arms[arm] for arm in ARMS), f"Difference, points ({format_percent(level)} CI)"]
    return ReportTable("The trial by randomised arm", header, rows, notes)

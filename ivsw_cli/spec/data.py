"""The spec's `data` section: how to read the file."""

import re
from datetime import date
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ivsw_cli.spec.documents import Section
from ivsw_cli.spec.fields import Positive, Several, Text, Whole, conflict
from ivsw_cli.spec.filters import Filter, Filters, SwitchFilters, filters_of, is_by_arm

DAYS_PER = {"days": 1.0, "weeks": 7.0, "months": 30.4375, "years": 365.25}


def _date_or_time(value: Any) -> Any:
    if isinstance(value, str) and not re.fullmatch(r"[\d.eE+]+|\d{4}-\d\d-\d\d", value):
        raise ValueError("write a date as YYYY-MM-DD")
    if re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d", str(value)):
        raise ValueError("write a date as YYYY-MM-DD")
    return date.fromisoformat(value) if isinstance(value, str) and "-" in value else value


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError("no time zone has that name") from None
    return name


class SwitchColumns(Section):
    experimental: Several[Text] = Field((), description="When an experimental patient's treatment flipped.")
    control: Several[Text] = Field((), description="When a control patient's treatment flipped.")


class Columns(Section):
    id: Text | None = Field("id", description="The subject's identifier. Use null if each row is a subject.")
    time: Text | None = Field("time", description="End of follow-up, or of the row's interval: a number or a date.")
    event: Text | None = Field("event", description="1 for the event and 0 for censoring, or see event_value.")
    censored: Text | None = Field(
        "censored", description="In place of event: 0 for the event and 1 or more for censoring, as CNSR."
    )
    arm: Text = Field("arm", description="The randomised arm.")
    switch_time: SwitchColumns | Text | Several[Text] | None = Field(
        "switch_time",
        description="When treatment flipped: a column, a list, or either for each arm. Use null if nobody switched.",
    )
    switched: Text | None = Field("switched", description="A flag. Where it is false, switch times are ignored.")
    start: Text | None = Field("start", description="The start of the row's (start, time] interval.")
    treated: Text | None = Field(
        "treated",
        description="1 on the experimental treatment and 0 off it: in an interval, at a visit, or at the start.",
    )
    origin: Text | None = Field("origin", description="The date of randomisation, when times are dates.")
    weight: Text | None = Field("weight", description="A positive case weight. Use null to ignore the column.")
    cutoff: Text | None = Field("cutoff", description="The administrative censoring time, for methods that recensor.")
    period: Text | None = Field(
        "period", description="In place of start and time: the number of the row's period, one unit of time long."
    )
    progression_time: Text | None = Field("progression_time", description="When disease progressed; empty for never.")
    progressed: Text | None = Field("progressed", description="A flag. Where it is false, progression_time is ignored.")
    dropout: Text | None = Field("dropout", description="A flag: this censoring was a loss to follow-up.")
    other_therapy_time: Text | None = Field(
        "other_therapy_time", description="When a therapy outside the trial began; empty for never."
    )

    def named(self) -> list[tuple[str, str]]:
        """Each (role, column name). switch_time may have several."""
        pairs = []
        for role, names in self:
            if isinstance(names, SwitchColumns):
                names = dict.fromkeys((*names.experimental, *names.control))
            pairs += [(role, name) for name in ((names,) if isinstance(names, str) else names or ())]
        return pairs


class Derivation(Section):
    table: Text | None = Field(None, alias="from", description="The table, found as join is. By default, the main one.")
    sheet: Text | None = Field(None, description="Its sheet or data frame, if the file has several.")
    where: Filters = Field({}, description="Use only its rows that meet these filters, written as for data.where.")
    first: Text | None = Field(None, description="Take each subject's earliest date or time in this column.")
    last: Text | None = Field(None, description="Or the latest.")
    value: Text | None = Field(
        None, description="Or take this column's value: each subject's one, or with `at`, a series."
    )
    at: Text | None = Field(None, description="The date or time of each value, for a covariate that changes.")
    undated: Literal["refuse", "ignore", "ongoing"] = Field(
        "refuse",
        description="For a row whose first or last is empty: refuse, ignore or, for last, ongoing (it never ended).",
    )
    after_origin: bool = Field(
        False, description="Leave out the rows dated before the day of randomisation: true or false."
    )
    below_limit: Literal["half", "limit", "ignore"] | None = Field(
        None, description="For a result such as <9: take half the limit, take the limit, or ignore the row."
    )

    @property
    def filters(self) -> list[Filter]:
        return filters_of(self.where)

    @property
    def names(self) -> list[str]:
        return [*self.where, *filter(None, (self.first, self.last, self.value, self.at))]

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if sum(x is not None for x in (self.first, self.last, self.value)) != 1 or (self.at and not self.value):
            raise conflict(
                "Each entry of data.derive needs just one of `first`, `last` and `value`. `at` goes with `value`."
            )
        if self.undated == "ongoing" and not self.last:
            raise conflict("In data.derive, `undated: ongoing` goes with `last`. Set it to refuse or ignore.")
        if self.after_origin and self.value and not self.at:
            raise conflict(
                "In data.derive, after_origin needs a date: `first`, `last` or `at`. Give one, or remove it."
            )
        if self.below_limit and not self.value:
            raise conflict("In data.derive, below_limit goes with `value`. Remove it.")
        return self


def derive_role(name: str) -> str:
    """The name of a derived column's table among a manifest's inputs."""
    return f"derive.{name}"


class DataSpec(Section):
    columns: Columns = Field(Columns.model_validate({}), description="The column that plays each role.")
    experimental_arm: Text | None = Field(
        None, description="The experimental arm's value. Required unless the arms are 0 and 1."
    )
    control_arm: Text | None = Field(None, description="The control arm's value, when there are more than two.")
    event_value: Several[Text] = Field(
        (), description="The values of the event column that mean the event. All others mean censoring."
    )
    event_on_every_row: bool = Field(
        False, description="Each of a subject's rows repeats their final status: true or false."
    )
    time_unit: Text | None = Field(None, description="A label for the output, such as weeks. It converts nothing.")
    rescale_to: Literal["weeks", "months", "years"] | None = Field(
        None, description="Convert days to weeks, months or years (7, 30.4375 or 365.25 days)."
    )
    add_one_day: bool = Field(True, description="Count a date as date - origin + 1 days: true or false.")
    date_order: Literal["day-first", "month-first"] | None = Field(
        None, description="How to read 03/04/2021: day-first or month-first."
    )
    switch_time_zero: Literal["never", "from-start"] | None = Field(
        None, description="What a switch time of 0 means when there is no flag: never or from-start."
    )
    switch_at_exit: Literal["ignore", "count"] = Field(
        "ignore", description="For the methods that model switching: ignore a switch at the very exit, or count it."
    )
    progression_at_exit: Literal["progression", "none"] | None = Field(
        None, description="What a progression on the last day is: progression, or none, as when the column holds PFS."
    )
    progression_time_zero: Literal["never", "from-start"] | None = Field(
        None, description="What a progression time of 0 means when there is no flag: never or from-start."
    )
    other_therapy_time_zero: Literal["never", "from-start"] | None = Field(
        None, description="The same, for the start of another therapy."
    )
    cutoff_at: Annotated[Positive | date | None, BeforeValidator(_date_or_time)] = Field(
        None,
        description="One cut-off for all, where follow-up ends: a date, or a time in the file's unit.",
    )
    time_zone: Annotated[Text, AfterValidator(_known_zone)] | None = Field(
        None, description="The zone of date-times that were saved without one, such as Europe/Berlin."
    )
    switching_arm: Literal["both", "control", "experimental"] = Field(
        "both", description="The arm whose switches count: both, control or experimental."
    )
    switch_where: SwitchFilters = Field(
        {}, description="A switch time counts only in rows that meet these filters, written as for where; or by arm."
    )
    first_period: Annotated[int, Field(ge=-(10**9), le=10**9), Whole] | None = Field(
        None, description="The number of the period (0, 1], usually 0 or 1. Required with columns.period."
    )
    treated_holds: Literal["from-visit", "up-to-visit"] | None = Field(
        None, description="With a row per visit, when a row's treatment and covariates hold: from-visit or up-to-visit."
    )
    missing: Literal["refuse", "exclude"] = Field(
        "refuse", description="For subjects who lack a needed value: refuse the file, or exclude them."
    )
    missing_values: Several[Text] | None = Field(
        None, description="The values that mean missing, in place of NA, N/A, NaN, NULL and SAS's dots."
    )
    blank_means_no: Several[Text] = Field(
        (), description="Flag columns in which an empty cell means no, such as DTHFL."
    )
    carry_forward: Several[Text] = Field(
        (), description="Changing covariates in which an empty cell takes the subject's value from the row before."
    )
    value_labels: Literal["codes", "labels"] | None = Field(
        None, description="Where a column's codes and their value labels disagree, which to read: codes or labels."
    )
    where: Filters = Field(
        {},
        description="Keep only rows that meet these filters: {COLUMN: a value, a list, or a condition}. The "
        "conditions are "
        "empty, not, above, at_least, below and at_most.",
    )
    join: Text | None = Field(
        None, description="A subject-level table to join on id: a path from the spec, or else from the data."
    )
    derive: Annotated[dict[Text, Derivation], BeforeValidator(lambda rules: rules or {}), Field(max_length=60)] = Field(
        {}, description="Columns made from other tables, or from the main one before `where`. Use each as any column."
    )
    sheet: Text | None = Field(None, description="The sheet of a workbook, or data frame of an R workspace, to read.")
    join_sheet: Text | None = Field(None, description="The same, for the joined table.")
    encoding: Text | None = Field(None, description="The text encoding, if not UTF-8, UTF-16 or Windows-1252.")
    decimal: Literal["point", "comma"] | None = Field(
        None, description="The decimal mark, point or comma, where 1,234 or 1.234 could be read both ways."
    )
    synthetic: bool = Field(False, description="Label every output as made from synthetic data: true or false.")

    @property
    def filters(self) -> list[Filter]:
        return filters_of(self.where)

    @property
    def unit(self) -> str | None:
        """The label of the results' times."""
        return self.rescale_to or self.time_unit

    @property
    def says_days(self) -> bool:
        return (self.time_unit or "").strip().casefold() in ("d", "day", "days")

    @property
    def one_day(self) -> float:
        """In the unit of the analysis; 0 unless times are days or come from them."""
        if self.rescale_to:
            return 1 / DAYS_PER[self.rescale_to]
        return float(self.says_days)

    def switch_filters(self, arm: str) -> list[Filter]:
        return filters_of(self.switch_where.get(arm, {}) if is_by_arm(self.switch_where) else self.switch_where)

    @model_validator(mode="after")
    def _one_unit(self) -> Self:
        if self.rescale_to and not self.says_days and (self.time_unit or self.rescale_to).casefold() != self.rescale_to:
            raise conflict(
                "data.time_unit contradicts data.rescale_to, which converts days only. If the times are days, set "
                "time_unit to days. If not, remove rescale_to."
            )
        return self

"""The spec's `data` section: how to read the file."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ivsw_cli.spec.documents import Section
from ivsw_cli.spec.fields import Several, Text, Whole, conflict

DAYS_PER = {"days": 1.0, "weeks": 7.0, "months": 30.4375, "years": 365.25}
Filters = Annotated[dict[Text, Text | Several[Text]], BeforeValidator(lambda rules: rules or {})]


def listed(filters: Filters) -> dict[str, tuple[str, ...]]:
    """Each lone value as a list of one."""
    return {name: (values,) if isinstance(values, str) else values for name, values in filters.items()}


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


class DataSpec(Section):
    columns: Columns = Field(Columns.model_validate({}), description="The column that plays each role.")
    experimental_arm: Text | None = Field(
        None, description="The experimental arm's value. Required unless the arms are 0 and 1."
    )
    control_arm: Text | None = Field(None, description="The control arm's value, when there are more than two.")
    event_value: Several[Text] = Field(
        (), description="The values of the event column that mean the event. All others mean censoring."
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
    switching_arm: Literal["both", "control", "experimental"] = Field(
        "both", description="The arm whose switches count: both, control or experimental."
    )
    switch_where: Filters | dict[Literal["experimental", "control"], Filters] = Field(
        {}, description="A switch time counts only in rows with these values, as {COLUMN: value}; or so for each arm."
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
    where: Filters = Field({}, description="Keep only rows with these values, as {COLUMN: value or list of values}.")
    join: Text | None = Field(
        None, description="A subject-level table to join on id: a path from the spec, or else from the data."
    )
    sheet: Text | None = Field(None, description="The sheet of a workbook, or data frame of an R workspace, to read.")
    join_sheet: Text | None = Field(None, description="The same, for the joined table.")
    encoding: Text | None = Field(None, description="The text encoding, if not UTF-8, UTF-16 or Windows-1252.")
    decimal: Literal["point", "comma"] | None = Field(
        None, description="The decimal mark, point or comma, where 1,234 or 1.234 could be read both ways."
    )
    synthetic: bool = Field(False, description="Label every output as made from synthetic data: true or false.")

    @property
    def filters(self) -> dict[str, tuple[str, ...]]:
        return listed(self.where)

    @property
    def one_day(self) -> float:
        """In the unit of the analysis; 0 unless times are days or come from them."""
        if self.rescale_to:
            return 1 / DAYS_PER[self.rescale_to]
        return float((self.time_unit or "").strip().casefold() in ("d", "day", "days"))

    def switch_filters(self, arm: str) -> dict[str, tuple[str, ...]]:
        rules: dict[Any, Any] = self.switch_where
        return listed(rules.get(arm, {}) if any(isinstance(rule, dict) for rule in rules.values()) else rules)

    @model_validator(mode="after")
    def _one_unit(self) -> Self:
        if self.rescale_to and (self.time_unit or self.rescale_to).casefold() != self.rescale_to:
            raise conflict("data.time_unit contradicts data.rescale_to, which also sets the label. Remove it.")
        return self

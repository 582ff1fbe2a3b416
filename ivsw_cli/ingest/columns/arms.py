"""Decide which randomised arm is experimental and which is control."""

from dataclasses import dataclass

import numpy as np

from ivsw_cli.common.text import quote
from ivsw_cli.ingest.columns.cells import Cells, Values
from ivsw_cli.ingest.columns.labels import Labels
from ivsw_cli.ingest.formats.table import Column
from ivsw_cli.numerics.arrays import Floats
from ivsw_cli.results.account import Exclusion

ARM_CODES = {"control": 0, "experimental": 1}
OTHER_ARM = 2.0
"""The code of any arm besides the two that are compared."""
CONTROL_LABELS = r".*\b(placebo|control|standard|usual care|soc|comparator|observation)\b.*"
"""The labels that suggest a control arm, in lower case."""
EXPERIMENTAL_LABELS = r"experimental.*|active|intervention|treatment|treated|(new |study )?drug"
"""The labels that suggest an experimental arm, in lower case."""


@dataclass(frozen=True)
class Arms:
    """The two randomised arms that are compared."""

    # The names to show, as the data spell them.
    experimental: str
    control: str
    # The keys in `Labels.keys`. Unlike value labels, these cannot be taken for each other.
    experimental_key: str
    control_key: str

    def code(self, column: Column, cells: Cells) -> Values:
        """Return each row's arm as 1 for experimental, 0 for control, OTHER_ARM for any other, and NaN if missing."""
        labels = cells.labels(column)
        missing = labels.codes < 0
        values = np.where(missing, np.nan, OTHER_ARM)
        for key, arm_code in ((self.control_key, 0), (self.experimental_key, 1)):
            if key in labels.keys:
                values[labels.codes == labels.keys.index(key)] = arm_code
        return Values(column, values, missing)


def choose_arms(column: Column, cells: Cells) -> Arms | None:
    """Return the experimental and control arms among the values of the arm column.

    If the values are 0 and 1 and the spec names neither arm, 1 is experimental. If the spec and the data do not
    determine the arms, record the problem and return None. Raise DataError if the file labels those codes the other way
    round, as when 1 is labelled Placebo.
    """
    labels = cells.labels(column)
    experimental = cells.spec.experimental_arm
    control = cells.spec.control_arm
    if experimental is None and control is None and labels.keys == ["0", "1"]:
        labels.refuse_contradiction(
            {"0": "1|" + EXPERIMENTAL_LABELS, "1": "0|" + CONTROL_LABELS},
            "the value labels say that 1 is not the experimental arm",
        )
        experimental = "1"
    if problem := _problem_with_arms(labels, experimental, control):
        if len(labels.keys) == 1:
            cells.problems.add_too_little(column, problem)
        else:
            cells.problems.add(f"{column}: {problem}")
        return None

    # The checks above ensure that each arm that is named is found, and that only two exist if control is not named.
    experimental_level = labels.find(experimental or "") or 0
    control_level = 1 - experimental_level if control is None else labels.find(control) or 0
    return Arms(
        experimental=labels.shown[experimental_level],
        control=labels.shown[control_level],
        experimental_key=labels.keys[experimental_level],
        control_key=labels.keys[control_level],
    )


def _problem_with_arms(labels: Labels, experimental: str | None, control: str | None) -> str | None:
    """Return the message that says why two arms cannot be identified, or None if they can.

    `labels` are the values of the arm column. `experimental` and `control` are the values that the spec gives, if any.
    """
    if len(labels.keys) < 2:
        return (
            f"only one arm, or none, is present ({labels}), but the analysis compares two. Check the column and "
            "data.where."
        )
    for key, value in (("experimental_arm", experimental), ("control_arm", control)):
        if value is not None and labels.find(value) is None:
            return f"no subject is in {quote(value)}, the arm that data.{key} names. Choose data.{key} from {labels}."
    if len(labels.keys) > 2 and (experimental is None or control is None):
        return (
            f"there are {len(labels.keys):,} arms ({labels}), but the analysis compares two. Choose them with "
            "data.experimental_arm and data.control_arm."
        )
    if experimental is None:
        return (
            f"the arms are {labels}, and the spec does not say which is experimental. A wrong guess would reverse the "
            "treatment effect. Name that arm in data.experimental_arm."
        )
    if control is not None and labels.find(control) == labels.find(experimental):
        return "data.experimental_arm and data.control_arm name the same arm. Correct one of them."
    return None


def count_exclusions(reason: str, arm: Floats, *, requested: bool) -> list[Exclusion]:
    """Return a one-item list that counts, by arm, the subjects excluded for `reason`; an empty list if there are none.

    `arm` has each excluded subject's arm: 1 for experimental and 0 for control. `requested` says that the spec chose to
    leave them out, as opposed to the data lacking something.
    """
    if not len(arm):
        return []
    experimental = int(np.sum(arm == 1))
    control = int(np.sum(arm == 0))
    other = len(arm) - experimental - control
    return [Exclusion(reason=reason, requested=requested, experimental=experimental, control=control, other=other)]

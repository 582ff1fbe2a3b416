"""Which arm is experimental and which is control."""

from dataclasses import dataclass

import numpy as np

from ivsw_cli.common.text import quote
from ivsw_cli.ingest.columns.cells import Cells, Values
from ivsw_cli.ingest.columns.labels import Labels
from ivsw_cli.ingest.formats.table import Column
from ivsw_cli.numerics.arrays import Floats
from ivsw_cli.results.account import Exclusion

OTHER = 2.0
CONTROL = r".*\b(placebo|control|standard|usual care|soc|comparator|observation)\b.*"
EXPERIMENTAL = r"experimental.*|active|intervention|treatment|treated|(new |study )?drug"


@dataclass(frozen=True)
class Arms:
    experimental: str  # as the data spell them
    control: str
    keys: tuple[str, str]  # of control and experimental, which unlike value labels cannot be taken for each other

    def code(self, column: Column, cells: Cells) -> Values:
        """1 for experimental, 0 for control and OTHER for any further arm."""
        labels = cells.labels(column)
        values = np.where(labels.codes < 0, np.nan, OTHER)
        for code, key in enumerate(self.keys):
            if key in labels.keys:
                values[labels.codes == labels.keys.index(key)] = code
        return Values(column, values, labels.codes < 0)


def choose_arms(column: Column, cells: Cells) -> Arms | None:
    """None, with the problem recorded, if the spec and the data do not settle it."""
    spec, labels = cells.spec, cells.labels(column)
    experimental = spec.experimental_arm
    if experimental is None and labels.keys == ["0", "1"] and spec.control_arm is None:
        labels.contradict(
            {"0": "1|" + EXPERIMENTAL, "1": "0|" + CONTROL}, "the labels say that 1 is not the experimental arm"
        )
        experimental = "1"
    if problem := _unsettled(labels, experimental, spec.control_arm):
        if len(labels.keys) == 1:
            cells.problems.add_too_little(column, problem)
        else:
            cells.problems.add(f"{column}: {problem}")
        return None
    first = labels.find(experimental or "") or 0
    second = 1 - first if spec.control_arm is None else labels.find(spec.control_arm) or 0
    return Arms(labels.shown[first], labels.shown[second], (labels.keys[second], labels.keys[first]))


def _unsettled(labels: Labels, experimental: str | None, control: str | None) -> str | None:
    if len(labels.keys) < 2:
        return f"two arms are needed, but only one arm or none is present ({labels}). Check the column and data.where."
    for key, value in (("experimental_arm", experimental), ("control_arm", control)):
        if value is not None and labels.find(value) is None:
            return f"no subject is in {quote(value)}. Choose data.{key} from {labels}."
    if len(labels.keys) > 2 and (experimental is None or control is None):
        return (
            f"there are {len(labels.keys):,} arms ({labels}). Choose two with data.experimental_arm and "
            "data.control_arm."
        )
    if experimental is None:
        return (
            f"the arms are {labels}. Say which is experimental in data.experimental_arm; a guess could flip the sign."
        )
    if control is not None and labels.find(control) == labels.find(experimental):
        return "data.experimental_arm and data.control_arm name the same arm. Correct one of them."
    return None


def exclusion(reason: str, requested: bool, arm: Floats) -> list[Exclusion]:
    """Count the subjects with these arm codes; an empty list if there are none."""
    experimental, control = int(np.sum(arm == 1)), int(np.sum(arm == 0))
    other = len(arm) - experimental - control
    return [Exclusion(reason, requested, experimental, control, other)] if len(arm) else []

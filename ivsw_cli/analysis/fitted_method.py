"""One method's fit, as the steps of an analysis hand it on."""

from dataclasses import dataclass
from typing import Any

from ivsw_cli.analysis.bootstrap import BootstrapSummary
from ivsw_cli.methods.fit import Fit
from ivsw_cli.methods.shape import Method
from ivsw_cli.results.estimates import HazardRatio
from ivsw_cli.results.report_context import NOT_RECENSORED


@dataclass(frozen=True)
class FittedMethod:
    """One method's fit or, under a name that ends in NOT_RECENSORED, its second fit without recensoring."""

    name: str
    label: str
    method: Method[Any]
    options: Any
    fit: Fit
    bootstrap: BootstrapSummary | None = None

    @property
    def hazard_ratio(self) -> HazardRatio | None:
        """Return the method's result if its estimate is a hazard ratio, and None otherwise."""
        return self.fit.record if isinstance(self.fit.record, HazardRatio) else None

    @property
    def has_row(self) -> bool:
        """Return whether the method has a row in the table that compares methods.

        That table has one row for each model. A method that is a second estimator of another's model, as the robust
        constant effect is of the structural cumulative survival model, has none.
        """
        return self.method.model == self.method.name

    @property
    def is_without_recensoring(self) -> bool:
        """Return whether this is the extra fit, without recensoring, of a method whose main fit recensors.

        Recensoring censors the adjusted survival times earlier, so that their censoring does not depend on the
        treatment taken.
        """
        return self.name.endswith(NOT_RECENSORED)

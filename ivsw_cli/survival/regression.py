"""TEMPORARY"""

from ivsw_cli.survival.aft import AftModel, Distribution
from ivsw_cli.survival.logistic import LogisticModel

__all__ = ["AftModel", "Distribution", "LogisticModel"]

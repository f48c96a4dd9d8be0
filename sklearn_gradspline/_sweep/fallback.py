"""The bare sweep: the paper's fit where it can serve, and a smoothed one where it cannot."""

from .._fitting.settings import Settings
from .._inputs.measurements import Measurements
from .results import Rules
from .run import Splits, Swept, sweep


def paper_sweep(data: Measurements, paper: Settings, splits: Splits, rules: Rules) -> Swept:
    """Run the paper's procedure."""
    return sweep(data, paper, None, splits, rules)

"""Data to try the estimators on: the paper's mocks, and real free-energy windows."""

from ._alchemical import load_alchemical
from ._crossover import make_crossover

__all__ = ["load_alchemical", "make_crossover"]

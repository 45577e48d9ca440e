"""Every benchmark problem by name, as standardised training and test rows."""

import importlib

from .. import datasets
from ..protocol import Rows, split

# Imported on demand, so that the paper's sweep loads neither scikit-learn nor statsmodels.
_MODULES = ("tables", "away", "structured")


def rows(name: str, seed: int) -> tuple[Rows, Rows]:
    if name in datasets.REMOTES:
        return split(*datasets.load(name), seed)
    for module in _MODULES:
        problems = importlib.import_module(f".{module}", __name__)
        if name in problems.PROBLEMS:
            return problems.rows(name, seed)
    raise ValueError(f"Unknown problem {name!r}.")

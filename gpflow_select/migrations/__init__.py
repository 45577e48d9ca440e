"""
The conversion of the files of earlier releases. Nothing that is made today runs it.

Each module registers `upgrade` for some classes, which call that as a pickle opens and at their
first use after a checkpoint was restored. No old predictor is kept.
"""

from . import default, posteriors, selection, sums  # noqa: F401
from .names import answer_to_old_names

__all__ = ["answer_to_old_names"]

"""
This module speeds up eager predictions, by keeping a posterior and by compiling when that pays.

Nothing here changes an answer, and nothing here is saved.
"""

import operator
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import tensorflow as tf

from ...model.predictor import Marginals
from ...utilities.arrays import NumpyArray
from ...utilities.internals import is_taping
from ...utilities.parameters import stock_structure
from ...utilities.saving import python_value

if TYPE_CHECKING:
    from ..model import HybridSGPR
    from .posterior import NeighbourPosterior

_SECONDS_WORTH_A_TRACE = 2.0
"""Marginals are compiled once eager calls have lost about as much time as a trace takes."""

_SECONDS_A_CALL = 0.25
"""An eager call loses about this much."""

_SECONDS_A_ROW = 6e-4
"""It loses about this much more for each of its rows."""


def is_plain_call() -> bool:
    """Returns whether only values are wanted, with no graph or tape to follow the parameters."""
    return tf.executing_eagerly() and not is_taping()


@dataclass
class Compiler:
    """This counts the time that eager marginals lose, and keeps them once they are compiled."""

    seconds_lost: float = 0.0
    functions: dict[Hashable, Callable[..., Marginals]] = field(default_factory=dict)

    def get(
        self, kind: Hashable, num_rows: int, trace: Callable[[], Callable[..., Marginals]]
    ) -> Callable[..., Marginals] | None:
        """Returns the compiled function of this kind, or None while a trace would not yet pay."""
        self.seconds_lost += _SECONDS_A_CALL + _SECONDS_A_ROW * num_rows
        if kind not in self.functions and self.seconds_lost > _SECONDS_WORTH_A_TRACE:
            self.functions[kind] = trace()
        return self.functions.get(kind)


class KeptPosterior:
    """This keeps a model's posterior for as long as the model's sums stay as they are."""

    def __init__(self, model: "HybridSGPR") -> None:
        self._structure = stock_structure(model)
        self._compiler = Compiler()
        self._posterior: NeighbourPosterior | None = None
        self._sums: list[NumpyArray] = []
        self._are_current: Callable[[], tf.Tensor] | None = None

    def is_for(self, model: "HybridSGPR") -> bool:
        """Returns whether the model is still built of the same objects, if that can be told."""
        ours = self._structure or []
        theirs = stock_structure(model) or []
        return len(ours) == len(theirs) and all(map(operator.is_, ours, theirs))

    def of(self, model: "HybridSGPR") -> "NeighbourPosterior":
        """Returns the model's present posterior."""
        if self._are_current is None and self._structure and self._compiler.functions:
            self._are_current = tf.function(model.has_current_sums, autograph=False)
        state = model.conditioning(is_current=bool(self._are_current and self._are_current()))
        sums = [python_value(state.key), python_value(state.sums)]
        if self._posterior is None or not all(map(np.array_equal, sums, self._sums)):
            if self._structure is None:  # What the user's code reads may have changed too.
                self._compiler = Compiler()
            self._posterior = model.posterior_with(self._compiler)
            self._sums = sums
        return self._posterior

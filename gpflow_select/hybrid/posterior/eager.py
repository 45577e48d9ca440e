"""What a model reuses between eager calls. None of it changes an answer, and none is saved."""

import operator
from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from ...features.basis import Basis
from ...kernels.compiled import CompiledKernels
from ...sgpr.parts import ModelParts
from ...utilities.parameters import stock_structure
from ...utilities.saving import python_value
from .posterior import HybridPosterior
from .state import KeptConditioning


@dataclass
class EagerState:
    """A posterior and compiled kernels, for as long as the model is built of the same objects."""

    structure: list[object]
    compiled: CompiledKernels | None
    """None if any part is the user's own code, which may read anything."""
    basis: Basis | None = None
    """The functions in NumPy, with the parameters that `basis_values` has."""
    basis_values: list[bytes] | None = None
    checked_values: list[bytes] | None = None
    """The `values` at which the conditioning was last found to be current."""
    stamp: int | None = None
    posterior: HybridPosterior | None = None

    @staticmethod
    def of(parts: ModelParts, kept: KeptConditioning, last: "EagerState | None") -> "EagerState":
        """Returns the last state if it is of these very objects, and otherwise a new one."""
        stock = stock_structure(parts)
        structure = [kept, kept.choices.is_scaled, *(stock or parts)]
        before = last.structure if last else []
        if last and len(before) == len(structure) and all(map(operator.is_, before, structure)):
            return last
        return EagerState(structure, None if stock is None else CompiledKernels())

    def take_over(self, other: "EagerState") -> None:
        """Takes what depends only on values and on the user's own kernels, from a twin model."""
        self.compiled = other.compiled
        self.basis = other.basis
        self.basis_values = other.basis_values
        self.checked_values = other.checked_values

    def values(self, *further: tf.Variable) -> list[bytes] | None:
        """Returns every number that defines stock parts, far faster than a key. Others get None."""
        if self.compiled is None:
            return None
        arrays = (each for each in self.structure if isinstance(each, tf.Variable | np.ndarray))
        return [python_value(each).tobytes() for each in (*arrays, *further)]

"""A selection as saved state. With a kernel it makes a basis, afresh each time."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow.inducing_variables import InducingVariables
from gpflow.kernels import Kernel

from ..support.arrays import Array, NumpyArray
from ..support.internals import hiding
from ..support.saved_state import SavedState, built_in_under_xla, python_value
from .basis import Basis
from .block import Block
from .indices import as_indices
from .rules.terms import noise_terms

_WIDEST_GUESS = 1024
"""Columns. It only ends the search for a width that does not exist."""


class SelectedFeatures(InducingVariables, hiding("_state")):  # type: ignore[misc]
    """Inducing variables on a chosen set of basis functions. The methods are not public."""

    def __init__(self, name: str | None, state: SavedState) -> None:
        super().__init__(name=name)
        self._state = state

    @abstractmethod
    def as_basis(self, kernel: Kernel, num_columns: int) -> Basis:
        """In tensors that are read from the saved state. Refuses a kernel that does not fit."""

    def kernel_class(self) -> Any:
        """What wraps the user's kernel in a model on these features, if anything does."""
        return None

    def model_kernel(self, kernel: Kernel) -> Kernel:
        """:param kernel: The user's, or another model's wrapper around it."""
        if self.kernel_class() is not None:
            return self.kernel_class()(kernel, self)
        return kernel.kernel if hasattr(kernel, "added_terms") else kernel

    def features_alone(self, basis: Basis) -> Basis:
        """The blocks of `as_basis` that were selected from a family's candidates."""
        return basis

    def unit(self, basis: Basis) -> Array:
        """[M, 1]: what Kuf and Kuu are scaled by, from ψ and C, to follow the literature."""
        return 1.0

    def note_plain_kernel(self) -> None:
        """Called when these features meet the user's kernel, with no wrapper around it."""

    def any_basis(self, kernel: Kernel) -> tuple[Basis, int]:
        """Where X is not at hand: for the fewest columns that the kernel fits, and that number."""
        errors = []
        for num_columns in range(1, _WIDEST_GUESS):
            try:
                return self.as_basis(kernel, num_columns), num_columns
            except ValueError as error:
                errors.append(error)
        raise errors[min(self.indices.shape[1], len(errors)) - 1]

    def state_values(self) -> list[NumpyArray]:
        return [python_value(each) for each in self._state.variables]

    @property
    def indices(self) -> tf.Variable:
        """Integers, one row for each feature."""
        return self._state.indices

    @property
    def blocks(self) -> tf.Variable | None:
        """For a kernel that needs several blocks of functions, which one each feature is in."""
        return getattr(self._state, "blocks", None)

    @property
    def num_inducing(self) -> int:
        return int(self.indices.shape[0])

    @property
    def shape(self) -> tuple[int, None, int]:
        # With active_dims, X may have any number of columns.
        return self.num_inducing, None, 1

    def _filled(self, domains: Sequence[Block], kernel: Kernel, indices: Array = None) -> Basis:
        """The empty blocks that a kernel calls for, with these features' indices dealt out."""
        indices = tf.convert_to_tensor(self.indices if indices is None else indices)
        widths = [block.indices.shape[1] for block in domains]
        if (self.blocks is None and len(domains) > 1) or max(widths) != indices.shape[1]:
            raise ValueError(
                "The features were made for a kernel with other terms or other inputs. Use the "
                "kernel and the columns that they were selected with, or select again."
            )
        domains = [block.mapped(tf.convert_to_tensor) for block in domains]
        if self.blocks is None:
            return Basis((domains[0].replace(indices=indices),), noise_terms(kernel))
        if python_value(self.blocks).max(initial=0) >= len(domains):
            raise ValueError("The features were made for a kernel with more terms. Select again.")
        blocks, guard = [], 1.0
        for number, (block, width) in enumerate(zip(domains, widths, strict=True)):
            rows, guard = self._rows_of(number)
            blocks.append(block.replace(indices=tf.gather(indices, rows)[:, :width]))
        return Basis(tuple(blocks), noise_terms(kernel), guard=guard)

    def _rows_of(self, block: int) -> tuple[Array, Array]:
        numbers, guard = built_in_under_xla(self.blocks)
        if isinstance(numbers, np.ndarray):
            return np.flatnonzero(numbers == block), guard
        return tf.where(numbers == block)[:, 0], guard


def named_rows(indices: Any, blocks: Any, width: int | None = None) -> dict[str, NumpyArray]:
    """A constructor's checked `indices`, and its `blocks` if it was given any."""
    if blocks is None:
        return {"indices": as_indices(indices, width)}
    indices, blocks = np.asarray(indices), np.asarray(blocks)
    if blocks.shape != indices.shape[:1] or np.any(np.diff(blocks) < 0):
        raise ValueError("blocks must have one number for each row of indices, in rising order.")
    names = as_indices(np.column_stack([blocks, indices]))
    return {"indices": names[:, 1:], "blocks": names[:, 0]}


def first_block(rows: dict[str, NumpyArray]) -> NumpyArray:
    return rows["indices"][rows["blocks"] == 0] if "blocks" in rows else rows["indices"]


def constructor_rows(basis: Basis, is_plain: bool) -> tuple[NumpyArray, NumpyArray | None]:
    """`indices` and `blocks` for a basis. Its functions go in the order of their blocks."""
    names = basis.names_of([block.indices for block in basis.blocks])
    return names[:, 1:], None if is_plain else names[:, 0]

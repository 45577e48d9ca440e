"""The three things in a model that have parameters."""

from typing import Any, NamedTuple

import numpy as np
from gpflow.kernels import Kernel

from ..bases.kernels import base_kernel
from ..bases.rules.terms import Term, noise_terms
from ..data.rows import Rows
from ..support.arrays import Array, ones_per_row
from ..support.parameters import TENSORS, NumpyReader, is_trainable, leaves
from .means import is_affine, is_trained_curve
from .noise import RowNoise, is_constant, noise_level


class ModelParts(NamedTuple):
    kernel: Kernel
    likelihood: Any
    mean: Any

    @property
    def noise_terms(self) -> tuple[Term, ...]:
        return noise_terms(base_kernel(self.kernel))

    def row_noise(self) -> RowNoise | None:
        """The noise, if it differs from row to row."""
        return None if is_constant(self.likelihood) else RowNoise(self.likelihood, self.noise_terms)

    def noise_at(self, rows: Rows) -> Array:
        """[N], before weights, in the kind of array that the rows are."""
        if noise := self.row_noise():
            return noise(rows)
        read = NumpyReader() if isinstance(rows.X, np.ndarray) else TENSORS
        return noise_level(self.likelihood, self.noise_terms, read)[0] * ones_per_row(rows.X)

    def summed_leaves(self) -> list[Any]:
        """The parameters of the mean and the noise that are applied to the rows before summing."""
        noise = self.row_noise()
        return ([] if is_affine(self.mean) else leaves(self.mean)) + (
            noise.leaves() if noise else []
        )

    def needs_rows(self) -> str | None:
        """Names what keeps sums from standing in for the rows, if anything does."""
        noise = self.row_noise()
        if noise is not None and any(map(is_trainable, noise.leaves())):
            return "Trainable input-dependent noise"
        if is_trained_curve(self.mean):
            return "A trainable non-linear mean function"
        return None

"""The three things in a model that have parameters."""

from typing import Any, NamedTuple

from gpflow.kernels import Kernel

from ..bases.kernels import base_kernel
from ..bases.rules.terms import Term, noise_terms
from ..support.parameters import is_trainable, leaves
from .means import is_affine, is_trained_curve
from .noise import RowNoise, is_constant


class Parts(NamedTuple):
    kernel: Kernel
    likelihood: Any
    mean: Any

    @property
    def noise_terms(self) -> tuple[Term, ...]:
        return noise_terms(base_kernel(self.kernel))

    def row_noise(self) -> RowNoise | None:
        """The noise, if it differs from row to row."""
        return None if is_constant(self.likelihood) else RowNoise(self.likelihood, self.noise_terms)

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

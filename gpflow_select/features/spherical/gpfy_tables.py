"""
gpfy's harmonics, which the paper uses, made from its tables and without JAX.
"""

import functools
import importlib.resources
import importlib.util
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.special
import tensorflow as tf

from ...kernels.funk_hecke import shell_size
from ...utilities.arrays import Array, NumpyArray, namespace, row_blocks
from .block import SphericalBlock

INSTALL_GPFY = (
    'Install the extra with `pip install "gpflow_select[gpfy]"`, which is '
    '`pip install gpfy "jax<0.7" "pyarrow<26"`.'
)


class _Tables(NamedTuple):
    """Tables with one row for each fundamental direction v, shell after shell."""

    directions: Array
    degree: Array
    position: Array
    mixing: Array
    """Its row of the shell's L⁻¹, where L Lᵀ is the Gram matrix of the zonal functions."""
    slopes: Array
    intercepts: Array
    """With t = v·z, the zonal function is t^(degree mod 2) ∏_i (slopes_i t² - intercepts_i)."""


@functools.cache
def _directions(dimension: int) -> list[NumpyArray]:
    if importlib.util.find_spec("gpfy") is None:
        raise ImportError(f'basis="gpfy" needs gpfy. {INSTALL_GPFY} Or use basis="axes".')
    path = importlib.resources.files("gpfy") / "fundamental_system" / f"fs_{dimension}D.npz"
    if not path.is_file():
        raise ValueError(
            f'gpfy\'s tables cover 2 to 19 inputs, not {dimension - 1}. Use basis="axes".'
        )
    with path.open("rb") as file, np.load(file) as shells:
        return [shells[f"degree_{degree}"] for degree in range(len(shells.files))]


@functools.lru_cache(maxsize=4)
def _tables(dimension: int) -> _Tables:
    shells = _directions(dimension)
    alpha = (dimension - 2) / 2
    width = len(shells[-1])
    depth = max((len(shells) - 1) // 2, 2)
    parts = []
    for degree, directions in enumerate(shells):
        size = len(directions)
        zonal = scipy.special.eval_gegenbauer(degree, alpha, directions @ directions.T)
        factor = np.linalg.cholesky(alpha / (alpha + degree) * zonal)
        peak = scipy.special.eval_gegenbauer(degree, alpha, 1.0)
        mixing = np.zeros((size, width))
        mixing[:, :size] = peak * scipy.linalg.solve_triangular(factor, np.eye(size), lower=True)
        slopes = np.zeros((size, depth))
        intercepts = -np.ones((size, depth))
        if degree > 1:
            roots = scipy.special.roots_gegenbauer(degree, alpha)[0][: degree // 2] ** 2
            slopes[:, : len(roots)] = 1 / (1 - roots)
            intercepts[:, : len(roots)] = roots / (1 - roots)
        parts.append(
            (directions, np.full(size, degree), np.arange(size), mixing, slopes, intercepts)
        )
    return _Tables(*map(np.concatenate, zip(*parts, strict=True)))


@functools.lru_cache(maxsize=4)
def _tensor_tables(dimension: int) -> _Tables:
    with tf.init_scope():  # Graphs capture these, where they would copy a constant.
        return _Tables(*map(tf.constant, _tables(dimension)))


@dataclass(frozen=True, eq=False)
class GpfyBlock(SphericalBlock):
    """In this block Y_(l, k) is the k-th of the zonal functions C_l(v_i·z), after Gram-Schmidt."""

    name = "gpfy"

    @property
    def degrees(self) -> Array:
        return self.indices[:, 0]

    @property
    def highest_degree(self) -> float:
        return len(_directions(self.dimension)) - 1

    @functools.cached_property
    def _needed(self) -> _Tables:
        """Returns the directions that the features use, with `mixing` as [M, directions]."""
        xp = namespace(self.indices)
        is_numpy = isinstance(self.indices, np.ndarray)
        tables = (_tables if is_numpy else _tensor_tables)(self.dimension)
        starts = np.cumsum([0, *map(len, _directions(self.dimension))])
        uses = (tables.degree == self.indices[:, :1]) & (tables.position <= self.indices[:, 1:])
        rows = xp.nonzero(xp.any(uses, axis=0))
        needed = _Tables(*(xp.gather(each, rows) for each in tables._replace(mixing=tables.degree)))
        mixing = xp.gather(tables.mixing, xp.gather(starts, self.degrees) + self.indices[:, 1])
        mixing = xp.gather(mixing, needed.position, axis=1)
        return needed._replace(mixing=mixing * xp.cast(xp.gather(uses, rows, axis=1), np.float64))

    def _zonal(self, Z: Array) -> Array:
        xp = namespace(Z)
        needed = self._needed
        t = needed.directions @ Z
        squared = t * t
        factors = xp.stack([xp.transpose(needed.slopes), xp.transpose(needed.intercepts)], 1)
        is_odd = xp.cast(needed.degree[:, None] % 2, np.float64)

        def times(product: Array, factor: Array) -> Array:
            factor = xp.stop_gradient(factor)  # or a loop computes its gradient for nothing
            return product * (factor[0][:, None] * squared - factor[1][:, None])

        depth = xp.max(self.degrees) // 2
        first = times((needed.directions * is_odd) @ Z + (1 - is_odd), factors[0])
        return xp.fold(times, factors[1 : xp.maximum(depth, 2)], first)

    def harmonics(self, Z: Array) -> Array:
        return self._needed.mixing @ self._zonal(Z)

    def project(self, X: NumpyArray, values: NumpyArray) -> NumpyArray:
        Z, growth = self.project_to_sphere(X)
        values = values * growth[:, None]
        blocks = row_blocks(len(X), 4 * len(self._needed.degree))
        return np.asarray(
            self._needed.mixing @ sum(self._zonal(Z[:, b]) @ values[b] for b in blocks)
        )

    def shell(self, degree: int) -> Iterator[tuple[int, ...]]:
        self._require_degree(degree)
        return ((degree, position) for position in range(shell_size(self.dimension, degree)))

    def _require_degree(self, degree: int) -> None:
        if degree > self.highest_degree:
            raise ValueError(
                f"gpfy's tables for {self.dimension - 1} inputs end at degree "
                f'{self.highest_degree}, and this needs degree {degree}. Use basis="axes", which '
                "has no limit."
            )

    def check_indices(self) -> None:
        self._require_degree(self.degrees.max())
        sizes = [shell_size(self.dimension, degree) for degree in self.degrees]
        if self.indices.shape[1] != 2 or np.any(self.indices[:, 1] >= sizes):
            raise ValueError(
                "With basis='gpfy', give each row of indices as (degree, position), with the "
                "position below the size of that degree's shell."
            )

    def levels_by_input(self) -> NumpyArray:
        return np.repeat(self.indices[:, :1], self.dimension - 1, axis=1)

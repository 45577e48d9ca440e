"""The tensors that a posterior keeps, and predictions as pure functions of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ...data.rows import Rows
from ...features.basis import Basis
from ...features.linear import is_linear
from ...sgpr.noise import noise_level
from ...sgpr.parts import ModelParts
from ...sgpr.predictor import Marginals, Predictor, remainders_of
from ...sgpr.weights import Weights
from ...utilities.arrays import Array, namespace
from ...utilities.linear_algebra import cholesky, solve_lower, with_diagonal
from ...utilities.loops import when
from ...utilities.parameters import ParameterReader
from ..point_block import point_block, points_of
from .cells import Cells
from .conditioning import Conditioned
from .exact import whitened_observations
from .kriging import Kriging
from .local_scale import Misfits, local_scale
from .patches import Lattice, NeighbourSearch


class Arrays(NamedTuple):
    """The names of the flat tuple that GPflow keeps as the posterior's cache."""

    LB: Array
    c: Array
    """GPflow's two arrays, for the weights that are not observed."""
    Z: Array
    """The points or, for the exact GP, the sites."""
    Kuu_cholesky: Array
    num_neighbours: Array
    sites: Rows
    cells: Cells
    lattice: Lattice
    ranks_by_kernel: Array
    is_exact: Array
    observed: Array
    """The exact GP's `whitened_observations`. Other forms have no rows of it."""
    misfits: Misfits | None = None

    @staticmethod
    def none(widths: tuple[int, int], is_scaled: bool) -> "Arrays":
        """Returns arrays whose axes of length zero are those that can change in length."""
        square = np.zeros((0, 0))
        rows = Rows.none(widths)
        return Arrays(
            LB=square,
            c=rows.Y,
            Z=rows.X,
            Kuu_cholesky=square,
            num_neighbours=np.array(0, np.int32),
            sites=rows,
            cells=Cells.none(np.ones(widths[0])),
            lattice=Lattice.none(widths[0]),
            ranks_by_kernel=np.array(True),
            is_exact=np.array(False),
            observed=square,
            misfits=Misfits.none(widths) if is_scaled else None,
        )

    @staticmethod
    def from_flat(flat: Sequence[tf.Tensor], widths: tuple[int, int]) -> "Arrays":
        blank = Arrays.none(widths, is_scaled=False)
        if len(flat) > len(blank.flat()):
            blank = Arrays.none(widths, is_scaled=True)
        tensors = map(tf.convert_to_tensor, flat)
        return tf.nest.map_structure(lambda each: None if each is None else next(tensors), blank)

    def flat(self) -> tuple[Array, ...]:
        return tuple(each for each in tf.nest.flatten(self) if each is not None)

    def numpy(self) -> "Arrays":
        return tf.nest.map_structure(lambda each: None if each is None else np.asarray(each), self)

    def shapes(self) -> list[list[int | None]]:
        """Returns the shape of each of `flat`, with None where added rows can change it."""
        blank = Arrays.none((self.Z.shape[1], self.c.shape[1]), self.misfits is not None)
        return [[size or None for size in each.shape] for each in blank.flat()]

    def weights(self) -> Weights:
        weights = Weights.of(self.LB, self.c)
        if not _may_hold(self.is_exact):
            return weights
        xp = namespace(self.c)
        size = xp.shape(self.c)[0]
        values = xp.ensure_shape(self.observed[:, size:], [None, self.c.shape[1]])
        return weights.after_observed(values, self.observed[:, :size])


def arrays_of(
    read: ParameterReader, functions: Basis, parts: ModelParts, found: Conditioned, summary: Array
) -> Arrays:
    """
    Returns what a posterior keeps of a result of `condition`, in the reader's library.

    :param summary: The result's sums or, for the exact GP, its factor.
    """
    xp = read.xp
    sites = found.sites.rows
    points = points_of(functions)
    num_outputs = sites.Y.shape[1]

    def of_exact_gp() -> tuple[Array, ...]:
        observed = whitened_observations(read, functions, parts, sites, summary)
        sums = xp.matmul(observed, observed, transpose_a=True)
        return sums, sites.X, summary, observed

    def of_points() -> tuple[Array, ...]:
        factor = points.with_parameters(read).factor if points.factor is None else points.factor
        return summary, points.Z, factor, summary[:0]

    sums, Z, factor, observed = when(found.is_exact, of_exact_gp, of_points)
    gram = sums[:-num_outputs, :-num_outputs]
    LB = cholesky(with_diagonal(gram, xp.diagonal(gram) + 1))
    c = xp.ensure_shape(solve_lower(LB, sums[:-num_outputs, -num_outputs:]), [None, num_outputs])
    return Arrays(
        LB=LB,
        c=c,
        Z=Z,
        Kuu_cholesky=factor,
        num_neighbours=found.num_neighbours,
        sites=sites,
        cells=found.cells,
        lattice=found.lattice,
        ranks_by_kernel=found.ranks_by_kernel,
        is_exact=found.is_exact,
        observed=observed,
        misfits=found.misfits,
    )


def predictor_of(
    read: ParameterReader, arrays: Arrays, functions: Basis, parts: ModelParts
) -> Predictor:
    """
    Returns the predictor of any form. In a graph that cannot know the form, it follows the arrays.

    :param functions: The selected functions. They and the arrays are in the reader's library.
    """
    xp = read.xp
    # Only a graph has to keep a place for features that a checkpoint may bring.
    blocks = [
        each for each in functions.blocks[1:] if each.keeps_residual or each.indices.shape[0] != 0
    ]
    others = functions.with_blocks(blocks).with_parameters(read)
    selected = points_of(functions)
    points = point_block(selected.terms, arrays.Z, selected.amplitude)
    points = points.replace(factor=arrays.Kuu_cholesky, read=read, is_observed=arrays.is_exact)
    if _may_hold(arrays.is_exact):
        points = points.replace(observed_beside=tuple(remainders_of(others, read)))
    functions = functions.with_blocks([points, *others.blocks])
    if not _may_hold(arrays.num_neighbours):
        return Predictor(functions, arrays.weights(), read)

    # The points hold a linear term, which says nothing about nearness.
    terms = tuple(term for term in points.terms if not is_linear(term)) or points.terms
    count = xp.minimum(arrays.num_neighbours, xp.shape(arrays.sites.X)[0])
    search = NeighbourSearch(
        read, arrays.sites.X, arrays.cells, count, terms, arrays.lattice, arrays.ranks_by_kernel
    )
    return Kriging(
        functions,
        arrays.weights(),
        read,
        has_neighbours=xp.cast(arrays.num_neighbours, bool),
        parts=parts,
        sites=arrays.sites,
        search=search,
    )


def scaled_marginals(
    predictor: Predictor,
    parts: ModelParts,
    misfits: Misfits | None,
    X: Array,
    summand: int | None = None,
) -> Marginals:
    """Returns the marginals at the rows X with any local scale. The terms share that of f."""
    if misfits is None:
        return predictor.marginals(X, summand)
    xp = namespace(X)
    whole = predictor.pointwise(X)
    variance = whole.weights_variance + whole.leftover
    noise = noise_level(parts.likelihood, parts.noise_terms, predictor.read)[0, 0]
    learnt = xp.maximum(1 - variance / (whole.prior_variance + 1e-300), 0.0)
    scale = when(
        xp.size(misfits.sites.freedom) > 0,
        lambda: local_scale(misfits, X, whole.centres, variance + noise, learnt),
        lambda: xp.ones_like(whole.projected),
    )
    found = whole if summand is None else predictor.pointwise(X, summand)
    return predictor.scaled(X, found, scale, summand)


def _may_hold(flag: tf.Tensor) -> bool:
    """Returns whether a flag or a count is true, or is not known until a graph runs."""
    known = tf.get_static_value(flag)
    return known is None or bool(known)

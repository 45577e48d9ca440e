"""The negative bound and log prior, for any selection from one kind of basis."""

import functools
from typing import Any

import numpy as np
import scipy.linalg
import tensorflow as tf

from ..bases.basis import Basis
from ..data.rows import Rows
from ..model import bound
from ..model.frame import Frame
from ..model.noise import noise_level
from ..model.parts import Parts
from ..model.sums import sum_rows
from ..support.arrays import Array, NumpyArray, cholesky
from ..support.parameters import Reader
from .coordinates import Coordinates, NeedsOnePoint
from .optimizer import LossAndGradient, numerically
from .traced_loss import Prior, TracedLoss

_STEP = 1e-5


class Loss:
    """In NumPy where it can be, since a call into a graph costs more than a small step does."""

    def __init__(self, coordinates: Coordinates, parts: Parts, like: Basis, frame: Frame) -> None:
        self.coordinates, self.parts, self.frame = coordinates, parts, frame
        self.needs_rows = any(map(coordinates.is_free, like.feature_parameters()))
        """Whether the features move in training, so that each step sums the rows again."""
        self._prior = Prior(coordinates)
        self._traced = None if self._is_plain(like) else self._trace(like)

    def _is_plain(self, like: Basis) -> bool:
        start = self.coordinates.start
        try:
            like.log_weights(self.coordinates.at(np.stack([start, start])))
        except NeedsOnePoint:
            return False
        return not self.needs_rows and like.correlation(self.coordinates.at(start)) is None

    def on(
        self,
        basis: Basis,
        data: NumpyArray | Rows,
        floors: NumpyArray | None = None,
        coordinates: Coordinates | None = None,
    ) -> LossAndGradient:
        """
        :param data: The sums or, if it `needs_rows`, the rows.
        :param floors: Log prior weights to pull the features' up to. Unlike the bound, this pull
            does not fade as a weight goes to zero.
        :param coordinates: Others, for the same free parameters.
        """
        coordinates = coordinates or self.coordinates
        if self._traced is None:
            evaluate = numerically(_Collapsed(self, coordinates, basis, data, floors), coordinates)
        else:
            floors = np.full(len(basis), -np.inf) if floors is None else floors
            order = np.arange(len(basis)) if basis.order is None else basis.order
            arrays = [array for block in basis.blocks for array in block.arrays()]
            given = self._framed(data) if isinstance(data, Rows) else [data]
            evaluate = self._traced.on(coordinates, floors, order, *arrays, *given)
        return self._prior.added_to(evaluate, coordinates)

    def value(self, basis: Basis, data: NumpyArray | Rows, point: NumpyArray) -> float:
        if self._traced is not None:
            return self.on(basis, data)(point)[0]
        collapsed = _Collapsed(self, self.coordinates, basis, data, None)
        evaluate = numerically(functools.partial(collapsed, with_gradient=False), self.coordinates)
        return self._prior.added_to(evaluate, self.coordinates)(point)[0]

    def _framed(self, rows: Rows) -> list[NumpyArray]:
        noise = np.ones(rows.size) if self.frame.noise is None else self.frame.noise(rows)
        return [rows.X, rows.Y, rows.weights, noise]

    def _trace(self, like: Basis) -> TracedLoss:
        """The basis is an argument, because tracing for each selection would cost far more."""
        frame = self.frame

        def loss(read: Reader, floors: tf.Tensor, order: tf.Tensor, *rest: tf.Tensor) -> tf.Tensor:
            arrays = iter(rest)
            blocks = tuple(block.mapped(lambda _: next(arrays)) for block in like.blocks)
            basis = Basis(blocks, like.noise_terms, order if len(blocks) > 1 else None)
            if self.needs_rows:
                X, Y, weights, noise = arrays
                given: Any = frame.noise and (lambda _: noise)
                placed = Frame(frame.x_origin, frame.y_origin, frame.num_shapes, frame.curve, given)
                sums = sum_rows(basis.under(read), placed, Rows(X, Y, weights, None))
            else:
                (sums,) = arrays
            log_weights = basis.log_weights(read)[0]
            moments = bound.from_sums(basis, self.parts, frame, sums, read, log_weights)
            pull = frame.tallies(sums)[0] * _pull(read, floors, log_weights)[0]
            return pull - bound.lower_bound(basis, moments, read)

        specs = [tf.TensorSpec([None], tf.float64), tf.TensorSpec([None], tf.int64)]
        for array in (array for block in like.blocks for array in block.arrays()):
            shape = [None, *array.shape[1:]] if array.ndim else []
            is_sized = (
                array.ndim and len(array) and not any(array is b.indices for b in like.blocks)
            )
            specs.append(tf.TensorSpec(array.shape if is_sized else shape, array.dtype))
        widths = len(frame.x_origin), len(frame.y_origin)
        shapes = (
            [[None, widths[0]], [None, widths[1]], [None], [None]]
            if self.needs_rows
            else [[None, None]]
        )
        return TracedLoss(
            self.coordinates, loss, specs + [tf.TensorSpec(s, tf.float64) for s in shapes]
        )


def _pull(read: Reader, floors: Array, log_weights: Array) -> tuple[Array, Array]:
    """A smooth hinge on each weight that is below its floor, and its slope."""
    xp = read.xp
    gaps = xp.maximum(floors - xp.maximum(log_weights, -1e100), 0.0)
    hinge = xp.sqrt(1 + gaps * gaps)
    return xp.sum(hinge - 1), -gaps / hinge


class _Collapsed:
    """
    The gradient in the log weights, the noise and the mean is known in closed form. Those are cheap
    functions of the parameters, so central differences in one batch take it the rest of the way.
    """

    def __init__(
        self,
        loss: Loss,
        coordinates: Coordinates,
        basis: Basis,
        sums: Any,
        floors: NumpyArray | None,
    ) -> None:
        self._parts, self._frame, self._white = loss.parts, loss.frame, basis.noise_terms
        self._coordinates, self._basis, self._floors = coordinates, basis, floors
        size, affine = len(basis), loss.frame.num_affine
        self._gram = np.ascontiguousarray(sums[:size, :size])
        self._cross, self._squares = sums[:size, -affine:], sums[-affine:, -affine:]
        self._count, self._log_noise, self._shapes = loss.frame.tallies(sums)
        self._kept_norms = basis.keeps_residual() * self._gram.diagonal()
        steps = _STEP * np.eye(coordinates.size)
        self._steps = np.concatenate([np.zeros((1, coordinates.size)), steps, -steps])

    def __call__(self, point: NumpyArray, with_gradient: bool = True) -> tuple[float, NumpyArray]:
        at = self._coordinates.at(point + self._steps if with_gradient else point)
        log_weights = np.maximum(self._basis.log_weights(at), -1e4)
        log_noise = np.log(noise_level(self._parts.likelihood, self._white, at))[:, 0]
        combinations = self._frame.combination(self._parts.mean, at)
        traces: Any = sum(
            s[:, 0] * t for s, t in zip(self._basis.trace_scales(at), self._shapes, strict=True)
        )

        combination, precision, P = combinations[0], np.exp(-log_noise[0]), combinations.shape[2]
        scale = np.exp((np.maximum(log_weights[0] - log_noise[0], -200)) / 2)[:, None]
        B = scale * self._gram
        B *= scale.T
        B.flat[:: len(B) + 1] += 1
        factor = cholesky(B)
        b = scale * np.sqrt(precision) * (self._cross @ combination)
        mean = scipy.linalg.lapack.dpotrs(factor, b, lower=True)[0] if len(B) else b
        pulled = precision * (self._squares @ combination)
        quadratic = np.vdot(combination, pulled) - np.vdot(b, mean)
        kept = scale[:, 0] ** 2 * self._kept_norms
        trace = precision * traces[0] - kept.sum()
        log_determinant = self._count * (np.log(2 * np.pi) + log_noise[0]) + self._log_noise
        log_determinant += 2 * np.log(factor.diagonal()).sum()
        loss = (P * (log_determinant + trace) + quadratic) / 2
        if self._floors is not None:
            pull, pull_slopes = _pull(at, self._floors, log_weights[0])
            loss += self._count * pull
        if not with_gradient:
            return float(loss), point

        root = scipy.linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)[0] if len(B) else B
        used, sizes = 1 - np.einsum("ij,ij->j", root, root), np.einsum("jp,jp->j", mean, mean)
        in_weights = (P * (used - kept) - sizes) / 2
        if self._floors is not None:
            in_weights += self._count * pull_slopes
        in_noise = (P * (self._count - used.sum() - trace) - quadratic + sizes.sum()) / 2
        in_mean = pulled - np.sqrt(precision) * (self._cross.T @ (scale * mean))
        change = (log_weights - log_weights[0]) @ in_weights + np.zeros(len(self._steps))
        change += (log_noise - log_noise[0]) * in_noise + P * precision / 2 * (traces - traces[0])
        change += np.einsum("bip,ip->b", combinations - combination, in_mean)
        return float(loss), (change[1 : 1 + len(point)] - change[1 + len(point) :]) / (2 * _STEP)

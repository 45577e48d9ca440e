"""
The start of an affine mean's parameters, and the size of their steps, in the units of the data.
"""

from collections.abc import Sequence

import numpy as np
from gpflow.functions import MeanFunction

from ..data.rows import Extent, Summary
from ..sgpr.means import affine_form, is_affine, mean_at
from ..sgpr.parts import ModelParts
from ..utilities.arrays import NumpyArray
from ..utilities.parameters import Leaf, NumpyReader, has_prior, is_trainable, leaves
from .coordinates import Coordinates, is_plain

_ROWS = 10_000
"""Enough rows to fix a start to a hundredth of the targets' spread."""


def mean_steps(
    mean: MeanFunction, inputs: Extent, spreads: NumpyArray, held: Sequence[Leaf] = ()
) -> tuple[list[Leaf], NumpyArray]:
    """
    Returns parameters, and independent steps in them that each move the mean by its `spreads` [P].

    On Unix seconds a slope and an intercept are otherwise all but the same direction. One with a
    prior or a transform steps by itself, so that it can be kept within bounds.
    """
    free = [
        each
        for each in _trainable(mean)
        if is_plain(each) and not has_prior(each) and all(each is not other for other in held)
    ]
    if not free:
        return [], np.empty((0, 0))
    effects = _effects(mean, free, inputs, len(spreads))
    effects /= np.resize(spreads, len(effects))[:, None]
    norms = np.linalg.norm(effects, axis=0) + ~effects.any(axis=0)
    _, sizes, directions = np.linalg.svd(effects / norms)
    sizes = np.pad(sizes, (0, len(norms) - len(sizes)))
    # A direction that changes nothing, as that of a constant column, keeps a step of one.
    steps = directions.T / np.where(sizes > 1e-12, sizes, 1.0) / norms[:, None]
    return free, steps


def start_mean(parts: ModelParts, summary: Summary) -> None:
    """Starts the mean function by least squares, as far as its transforms and priors allow."""
    free = _trainable(parts.mean)
    if not free:
        return
    rows = summary.sample.take(slice(_ROWS))
    inputs = summary.inputs
    roots = np.sqrt(rows.weights / parts.noise_at(rows))[:, None]
    spread = np.sqrt(inputs.variance) + (inputs.variance == 0)
    design = roots * np.c_[np.ones(rows.size), (rows.X - inputs.mean) / spread]
    rotation, design = np.linalg.qr(design)
    residual = rotation.T @ (roots * (rows.Y - mean_at(parts.mean, rows.X)))
    effects = _effects(parts.mean, free, inputs, rows.Y.shape[1])
    effects = np.tensordot(design, effects.reshape(design.shape[1], -1, effects.shape[1]), 1)
    effects = effects.reshape(residual.size, -1)
    norms = np.linalg.norm(effects, axis=0) + ~effects.any(axis=(0,))
    changes = np.linalg.lstsq(effects / norms, residual.ravel(), rcond=1e-12)[0] / norms
    coordinates = Coordinates(parts.mean)
    read = NumpyReader()
    point = coordinates.start
    for leaf, change in zip(free, _split(changes, free), strict=True):
        point = coordinates.moved(point, leaf, read(leaf)[0] + change)
    coordinates.assign(point)


def _trainable(mean: MeanFunction) -> list[Leaf]:
    return list(filter(is_trainable, leaves(mean))) if is_affine(mean) else []


def _split(values: NumpyArray, free: list[Leaf]) -> list[NumpyArray]:
    return np.split(values, np.cumsum([int(np.prod(each.shape)) for each in free])[:-1], axis=-1)


class _OneAtATime(NumpyReader):
    """
    A reader of a batch of values, in each of which at most one entry is 1 and the rest 0.
    """

    def __init__(self, free: list[Leaf]) -> None:
        self.size = sum(int(np.prod(each.shape)) for each in free)
        self._units = dict(
            zip(map(id, free), _split(np.eye(self.size + 1)[:, 1:], free), strict=True)
        )

    def __call__(self, parameter: Leaf) -> NumpyArray:
        return self._units.get(id(parameter), np.zeros((1, int(np.prod(parameter.shape)))))


def _effects(mean: MeanFunction, free: list[Leaf], inputs: Extent, num_outputs: int) -> NumpyArray:
    """Returns each entry's effect on the mean's level and scaled slopes, as [(1 + D) P, size]."""
    read = _OneAtATime(free)
    slope, intercept = affine_form(mean, read, len(inputs.mean), num_outputs)
    level = intercept + np.sum(inputs.mean[:, None] * slope, axis=1, keepdims=True)
    level = level + np.zeros((read.size + 1, 1, 1))
    both = np.concatenate([level, np.sqrt(inputs.variance)[:, None] * slope + 0 * level], axis=1)
    return np.asarray((both[1:] - both[0]).reshape(read.size, -1).T)

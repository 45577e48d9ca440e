"""An affine mean's parameters in the units of the data: where they start, and how they step."""

from typing import Any

import numpy as np

from ..data.summary import Summary
from ..model.means import affine_form, is_affine, mean_at
from ..model.parts import ModelParts
from ..support.arrays import NumpyArray
from ..support.parameters import NumpyReader, has_prior, is_trainable, leaves
from .coordinates import Coordinates, is_plain

_ROWS = 10_000
"""They fix a start to a hundredth of the targets' spread."""


def mean_steps(mean: Any, summary: Summary, held: Any) -> tuple[list[Any], NumpyArray]:
    """
    Parameters, and steps in them that each change the mean by one deviation of Y, independently.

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
    effects = _effects(mean, free, summary)
    norms = np.linalg.norm(effects, axis=0) + ~effects.any(axis=0)
    _, sizes, directions = np.linalg.svd(effects / norms)
    sizes = np.pad(sizes, (0, len(norms) - len(sizes)))
    # A direction that changes nothing, as that of a constant column, keeps a step of one.
    steps = directions.T / np.where(sizes > 1e-12, sizes, 1.0) / norms[:, None]
    return free, steps * (np.sqrt(summary.targets.variance.mean()) or 1.0)


def start_mean(parts: ModelParts, summary: Summary) -> None:
    """By least squares, as far as its transforms and priors allow."""
    if not (free := _trainable(parts.mean)):
        return
    rows, inputs = summary.sample.take(slice(_ROWS)), summary.inputs
    roots = np.sqrt(rows.weights / parts.noise_at(rows))[:, None]
    spread = np.sqrt(inputs.variance) + (inputs.variance == 0)
    design = roots * np.c_[np.ones(rows.size), (rows.X - inputs.mean) / spread]
    rotation, design = np.linalg.qr(design)
    residual = rotation.T @ (roots * (rows.Y - mean_at(parts.mean, rows.X)))
    effects = _effects(parts.mean, free, summary)
    effects = np.tensordot(design, effects.reshape(design.shape[1], -1, effects.shape[1]), 1)
    effects = effects.reshape(residual.size, -1)
    norms = np.linalg.norm(effects, axis=0) + ~effects.any(axis=(0,))
    changes = np.linalg.lstsq(effects / norms, residual.ravel(), rcond=1e-12)[0] / norms
    coordinates, read = Coordinates(parts.mean), NumpyReader()
    point = coordinates.start
    for leaf, change in zip(free, _split(changes, free), strict=True):
        point = coordinates.moved(point, leaf, read(leaf)[0] + change)
    coordinates.assign(point)


def _trainable(mean: Any) -> list[Any]:
    return list(filter(is_trainable, leaves(mean))) if is_affine(mean) else []


def _split(values: NumpyArray, free: list[Any]) -> list[NumpyArray]:
    return np.split(values, np.cumsum([int(np.prod(each.shape)) for each in free])[:-1], axis=-1)


class _OneAtATime(NumpyReader):
    """Reads a batch of values, in each of which one entry of one parameter is 1 and the rest 0."""

    def __init__(self, free: list[Any]) -> None:
        self.size = sum(int(np.prod(each.shape)) for each in free)
        self._units = dict(
            zip(map(id, free), _split(np.eye(self.size + 1)[:, 1:], free), strict=True)
        )

    def __call__(self, parameter: Any) -> NumpyArray:
        return self._units.get(id(parameter), np.zeros((1, int(np.prod(parameter.shape)))))


def _effects(mean: Any, free: list[Any], summary: Summary) -> NumpyArray:
    """[(1 + D) P, size]: of each entry on the mean at the centre, and on its scaled slopes."""
    inputs, read = summary.inputs, _OneAtATime(free)
    slope, intercept = affine_form(mean, read, len(inputs.mean), len(summary.targets.mean))
    level = intercept + np.sum(inputs.mean[:, None] * slope, axis=1, keepdims=True)
    level = level + np.zeros((read.size + 1, 1, 1))
    both = np.concatenate([level, np.sqrt(inputs.variance)[:, None] * slope + 0 * level], axis=1)
    return np.asarray((both[1:] - both[0]).reshape(read.size, -1).T)

"""
The start of a model with latent functions, in each output's own units.

An output f is a *location* if adding one number to it and to its target leaves the density as it
was. It then has the target's units. Any other, such as a log rate or a log deviation, has none.
"""

from typing import NamedTuple

import numpy as np
from gpflow import likelihoods

from ...data.rows import Rows, Summary
from ...kernels import matrices
from ...kernels.terms import signal_terms
from ...sgpr.means import mean_at
from ...sgpr.parts import ModelParts
from ...training.coordinates import Coordinates
from ...training.mean_steps import start_mean
from ...training.starts import amplified
from ...utilities.arrays import NumpyArray
from ...utilities.contents import is_value
from ...utilities.parameters import NumpyReader
from .likelihoods import LABELLING, is_gaussian, log_density
from .structure import Structure

_ROWS = 500
"""Enough rows to fix a level to a twentieth of the targets' spread."""

LEVELS = np.sinh(np.linspace(-4, 4, 65))
"""The values that are tried for a function without units."""


class Units(NamedTuple):
    """For each of the P outputs f, what the rows say before any latent function is fitted."""

    is_location: NumpyArray
    levels: NumpyArray
    """The constant that suits the rows best, once a frozen mean function is added to it."""
    spreads: NumpyArray
    """How far the targets lie from that, or 1 for an output without units."""

    @staticmethod
    def of(structure: Structure, rows: Rows) -> "Units":
        likelihood = structure.parts.likelihood
        count = structure.num_outputs
        offsets = _frozen_mean(structure, rows.X)
        targets = np.ma.masked_invalid(_targets(rows, count) - offsets)
        # The median resists outliers, and under Gaussian noise there are none.
        centres = np.ma.median(targets, axis=0).filled(0.0)
        spreads = 1.5 * np.ma.median(abs(targets - centres), axis=0).filled(0.0)
        spreads = np.where(is_gaussian(likelihood) | (spreads == 0), targets.std(axis=0), spreads)
        spreads = np.where(np.ma.filled(spreads, 0.0) > 0, spreads, 1.0)
        few = rows.take(slice(_ROWS))
        few = few._replace(Y=np.where(np.isnan(few.Y), np.resize(centres, few.Y.shape[1]), few.Y))
        is_location = _locations(likelihood, few, spreads)
        levels = np.where(is_location, centres, 0.0)
        if not isinstance(likelihood, LABELLING):  # A level would only favour the commonest class.
            for output in np.flatnonzero(~is_location):
                F = offsets[: few.size] + levels
                levels[output] = _best_level(likelihood, few, F, output)
        return Units(is_location, levels, np.where(is_location, spreads, 1.0))


def start_in_units(structure: Structure, rows: Rows, units: Units) -> None:
    """Starts the noise, the mean function, W and the kernels' variances, as far as they train."""
    _start_noise(structure.parts.likelihood, units)
    if structure.is_single:  # Its selection starts the rest, as for a regression.
        return
    _start_mean(structure, rows, units)
    offsets, spreads = _beyond_the_mean(structure, rows, units)
    sizes = np.hypot(offsets, spreads)
    if structure.mixing is not None:
        W = np.asarray(structure.mixing).astype(np.float64)
        norms = np.linalg.norm(W, axis=1, keepdims=True)
        coordinates = Coordinates(structure.mixing)
        scaled = W * sizes[:, None] / np.where(norms > 0, norms, 1.0)
        coordinates.assign(coordinates.moved(coordinates.start, structure.mixing, scaled))
    if units.is_location.any():
        variances = np.square(latent_starts(structure, rows, units)).sum(axis=0)
        for kernel, columns in structure.groups:
            terms = signal_terms(kernel)
            prior = np.mean(matrices.diagonal(NumpyReader(), terms, rows.X[:256]))
            coordinates = Coordinates(kernel)
            log_factor = np.log(variances[columns].mean() / (prior or 1.0))
            coordinates.assign(amplified(coordinates, coordinates.start, terms, log_factor))


def latent_starts(structure: Structure, rows: Rows, units: Units) -> tuple[NumpyArray, NumpyArray]:
    """Returns a level and a spread for each of the L latent functions."""
    offsets, spreads = _beyond_the_mean(structure, rows, units)
    if structure.mixing is None:
        return offsets, spreads
    W = np.asarray(structure.mixing).astype(np.float64) / spreads[:, None]
    norms = np.linalg.norm(W, axis=1)
    spread = np.exp(-np.mean(np.log(norms[norms > 0])))
    return np.linalg.lstsq(W, offsets / spreads, rcond=1e-3)[0], np.full(W.shape[1], spread)


def _frozen_mean(structure: Structure, X: NumpyArray) -> NumpyArray:
    """Returns the mean function as [N, P], or zero if it trains and so may be anywhere."""
    mean = structure.parts.mean
    values = 0.0 if getattr(mean, "trainable_variables", ()) else mean_at(mean, X)
    return values + np.zeros((len(X), structure.num_outputs))


def _beyond_the_mean(structure: Structure, rows: Rows, units: Units) -> tuple[NumpyArray, ...]:
    trained = mean_at(structure.parts.mean, rows.X) - _frozen_mean(structure, rows.X)
    return units.levels - np.median(trained, axis=0), units.spreads


def _targets(rows: Rows, count: int) -> NumpyArray:
    """Returns the column of Y that each output could be the location of, as [N, P]."""
    return rows.Y[:, np.arange(count) if rows.Y.shape[1] >= count else np.zeros(count, int)]


def _locations(likelihood: likelihoods.Likelihood, rows: Rows, spreads: NumpyArray) -> NumpyArray:
    count = len(spreads)
    is_known = isinstance(likelihood, likelihoods.Gaussian | likelihoods.StudentT)
    if is_known or isinstance(likelihood, LABELLING):
        return np.full(count, is_known)
    found = np.zeros(count, bool)
    for output in range(count):
        column = output if rows.Y.shape[1] >= count else 0
        densities = []
        for shift in 0.0, np.ceil(spreads[output]):
            Y, F = rows.Y.copy(), np.full((rows.size, count), 0.5)
            Y[:, column] += shift
            F[:, output] = Y[:, column] + spreads[output] / 2
            densities.append(log_density(likelihood, rows._replace(Y=Y), F))
        found[output] = np.isfinite(densities).all() and np.allclose(
            densities[0], densities[1], 1e-4, 1e-4
        )
    return found


def _best_level(
    likelihood: likelihoods.Likelihood, rows: Rows, F: NumpyArray, output: int
) -> float:
    """Returns what to add to one column of F [N, P], for the highest likelihood."""
    tiled = Rows.joined([rows] * len(LEVELS))
    best = 0.0
    for steps in LEVELS, np.linspace(-2, 2, len(LEVELS)):
        means = np.tile(F, (len(steps), 1))
        means[:, output] += np.repeat(best + steps, rows.size)
        totals = log_density(likelihood, tiled, means).reshape(len(steps), -1) @ rows.weights
        best += steps[np.argmax(np.nan_to_num(totals, nan=-np.inf))]
    return float(best)


def _start_noise(likelihood: likelihoods.Likelihood, units: Units) -> None:
    """Starts a deviation at a third of the spread, in the likelihood and in any within it."""
    if not units.is_location.any():
        return
    deviations = np.sqrt(0.1) * units.spreads[units.is_location]
    coordinates = Coordinates(likelihood)
    point = coordinates.start
    for each in likelihood, *likelihood.submodules:
        for name, power in ("scale", 1), ("variance", 2):
            parameter = (
                getattr(each, name, None) if isinstance(each, likelihoods.Likelihood) else None
            )
            if parameter is not None and is_value(parameter):
                is_one = np.prod(parameter.shape) != len(deviations)
                value = np.exp(np.log(deviations).mean()) if is_one else deviations
                point = coordinates.moved(point, parameter, value**power)
    coordinates.assign(point)


def _start_mean(structure: Structure, rows: Rows, units: Units) -> None:
    """Starts an affine mean by least squares: on a location's targets, and on any other's level."""
    targets = _targets(rows, structure.num_outputs)
    Y = np.where(units.is_location & ~np.isnan(targets), targets, units.levels)
    parts = ModelParts(structure.kernels[0], likelihoods.Gaussian(), structure.parts.mean)
    start_mean(parts, Summary.of(rows._replace(Y=Y)))

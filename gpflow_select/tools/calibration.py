"""This module has checks of a model's intervals that a random split would pass."""

import numpy as np
import scipy.cluster
import scipy.cluster.vq
import scipy.spatial
import scipy.stats

from ..building import Request, Settings, fit_sgpr
from ..core.linear import is_linear
from ..data.rows import Rows
from ..data.sources import InMemorySource
from ..kernel_rules.terms import columns_of, signal_terms
from ..model.means import mean_at
from ..model.noise import is_per_row, known_noise, noise_level
from ..model.sgpr import SelectedSGPR
from ..training.fitting import train_model
from ..utilities.arrays import NumpyArray
from ..utilities.parameters import NumpyReader
from .remedies import copied_parts

_BLOCKS = 16
"""The rows are split into so many clusters."""
_FOLDS = 4
"""Each fold is a whole fit, so there are few."""
_HELD_OUT_ROWS = 4000
"""The folds share so many rows."""
_TREE_INPUTS = 4
"""With more inputs, a k-d tree is no faster than all pairs."""
_ROWS_WITHOUT_A_TREE = 5000
"""All pairs of so many rows are affordable."""

_STEADY_CORRELATION = 0.85
"""An input whose ranks are this correlated with Y's carries a trend that may go on."""


def block_coverage(model: SelectedSGPR, rows: Rows) -> float:
    """Returns the fraction of rows in 95% intervals, from models made without their clusters."""
    rows = rows.take(slice(_HELD_OUT_ROWS))
    positions = _positions(model, rows.X)
    if len(np.unique(positions, axis=0)) < 2 * _BLOCKS:
        return np.nan
    centres, clusters = scipy.cluster.vq.kmeans2(positions, _BLOCKS, minit="++", seed=0)
    # Dealt out along the widest input, so that neighbouring clusters are in different folds.
    folds = np.argsort(np.argsort(centres[:, np.argmax(centres.var(axis=0))]))[clusters] % _FOLDS
    is_covered = []
    for fold in np.unique(folds):
        held = rows.take(folds == fold)
        remade = _remade(model, rows.take(folds != fold))
        mean, variance = map(np.asarray, remade.predict_f(held.X))
        noise = _noise(model if is_per_row(model.likelihood) else remade, held)
        is_covered.append((held.Y - mean) ** 2 < 1.96**2 * (variance + noise[:, None]))
    return float(np.mean(np.concatenate(is_covered)))


def residual_correlation(model: SelectedSGPR, rows: Rows) -> tuple[float, float]:
    """Returns the correlation of nearest rows' residuals, and how large it is by chance."""
    if _positions(model, rows.X[:2]).shape[1] > _TREE_INPUTS:
        rows = rows.take(slice(_ROWS_WITHOUT_A_TREE))
    if rows.size < 3:
        return np.nan, np.inf
    residual = (rows.Y - model.predict_f(rows.X)[0].numpy()) / np.sqrt(_noise(model, rows))[:, None]
    positions = _positions(model, rows.X)
    nearest = scipy.spatial.KDTree(positions).query(positions, k=2)[1]
    other = np.where(nearest[:, 0] == np.arange(rows.size), nearest[:, 1], nearest[:, 0])
    correlation = np.vdot(residual, residual[other]) / (np.vdot(residual, residual) + 1e-300)
    return float(correlation), rows.size**-0.5


def trending_inputs(model: SelectedSGPR, rows: Rows) -> tuple[int, ...]:
    """Returns the columns along which Y less the mean trends, with no linear term to carry on."""
    terms = signal_terms(model.kernel)
    width = rows.X.shape[1]
    linear = columns_of(filter(is_linear, terms), width)
    ranks = scipy.stats.rankdata(
        np.c_[rows.X, rows.Y - mean_at(model.mean_function, rows.X)], axis=0
    )
    ranks -= ranks.mean(axis=0)
    ranks /= np.linalg.norm(ranks, axis=0) + 1e-300
    correlations = np.abs(ranks[:, :width].T @ ranks[:, width:]).max(axis=1)
    # Few rows can be in order by chance.
    bar = max(_STEADY_CORRELATION, 4 / np.sqrt(rows.size))
    stationary = (each for each in columns_of(terms, width) if each not in linear)
    return tuple(each for each in stationary if correlations[each] > bar)


def _positions(model: SelectedSGPR, X: NumpyArray) -> NumpyArray:
    """Returns the kernel's inputs, standardised."""
    inputs = X[:, columns_of(signal_terms(model.kernel), X.shape[1]) or [0]]
    return np.asarray(
        (inputs - inputs.mean(axis=0))
        / np.where(np.ptp(inputs, axis=0) > 0, inputs.std(axis=0), 1.0)
    )


def _noise(model: SelectedSGPR, rows: Rows) -> NumpyArray:
    """Returns each row's noise. A weight counts copies if that was learnt, and else divides it."""
    row_noise = model.parts.row_noise()
    noise = row_noise(rows) if row_noise else noise_level(model.likelihood, (), NumpyReader())[0]
    return np.asarray(
        noise / (np.ones(rows.size) if model.likelihood.trainable_variables else rows.weights)
    )


def _remade(model: SelectedSGPR, rows: Rows) -> SelectedSGPR:
    """Returns the model of these rows. A search runs again, lest it has seen the held-out ones."""
    family, searched = model.origin
    parts = copied_parts(model)
    features = model.inducing_variable
    if is_per_row(parts.likelihood):
        parts = parts._replace(likelihood=known_noise(_noise(model, rows._replace(weights=1.0))))
    source = InMemorySource(Rows.of(rows.X, rows.Y, rows.weights))
    if searched:
        budget: int | None = min(features.num_inducing, family.max_candidates)
        budget = None if getattr(model, "is_automatic", False) else budget
        settings = Settings(family.accepting_constants(), budget, "evidence", False)
        return fit_sgpr(Request(settings, source, parts), max_iterations=100)
    remade = SelectedSGPR(
        source, parts._replace(kernel=features.model_kernel(parts.kernel)), features, model.origin
    )
    train_model(remade, source.summary, 100, progress=False, holds_features=False)
    return remade

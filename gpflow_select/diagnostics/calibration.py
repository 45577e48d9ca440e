"""Two checks of a model's intervals that a random split would pass."""

import numpy as np
import scipy.cluster.vq
import scipy.spatial

from ..bases.rules.terms import columns_of, signal_terms
from ..building import Settings
from ..building.sgpr import SGPRBuilder
from ..data.rows import Rows
from ..data.sources import InMemorySource
from ..model.noise import is_per_row, known_noise, noise_level
from ..model.sgpr import SelectedSGPR
from ..support.arrays import NumpyArray
from ..support.parameters import NumpyReader
from ..training.fitting import train_model
from .remedies import copied_parts

_BLOCKS, _FOLDS, _HELD_OUT_ROWS = 16, 4, 4000
"""Each fold is a whole fit, so there are few, on few rows."""
_TREE_INPUTS, _ROWS_WITHOUT_A_TREE = 4, 5000
"""With more inputs a k-d tree is no faster than all pairs."""


def block_coverage(model: SelectedSGPR, rows: Rows) -> float:
    """The share of rows in 95% intervals, when the model is made again without their clusters."""
    rows = rows.take(slice(_HELD_OUT_ROWS))
    positions = _positions(model, rows.X)
    if len(np.unique(positions, axis=0)) < 2 * _BLOCKS:
        return np.nan
    centres, clusters = scipy.cluster.vq.kmeans2(positions, _BLOCKS, minit="++", seed=0)
    # Dealt out along the widest input, so that neighbouring clusters are in different folds.
    folds = np.argsort(np.argsort(centres[:, np.argmax(centres.var(axis=0))]))[clusters] % _FOLDS
    is_covered = []
    for fold in np.unique(folds):
        held, remade = rows.take(folds == fold), _remade(model, rows.take(folds != fold))
        mean, variance = map(np.asarray, remade.predict_f(held.X))
        noise = _noise(model if is_per_row(model.likelihood) else remade, held)
        is_covered.append((held.Y - mean) ** 2 < 1.96**2 * (variance + noise[:, None]))
    return float(np.mean(np.concatenate(is_covered)))


def residual_correlation(model: SelectedSGPR, rows: Rows) -> tuple[float, float]:
    """Between each row and its nearest neighbour, and how large that is by chance."""
    if _positions(model, rows.X[:2]).shape[1] > _TREE_INPUTS:
        rows = rows.take(slice(_ROWS_WITHOUT_A_TREE))
    if rows.size < 3:
        return np.nan, np.inf
    residual = (rows.Y - model.predict_f(rows.X)[0].numpy()) / np.sqrt(_noise(model, rows))[:, None]
    positions = _positions(model, rows.X)
    nearest = scipy.spatial.KDTree(positions).query(positions, k=2)[1]
    other = np.where(nearest[:, 0] == np.arange(rows.size), nearest[:, 1], nearest[:, 0])
    return float(
        np.vdot(residual, residual[other]) / (np.vdot(residual, residual) + 1e-300)
    ), rows.size**-0.5


def _positions(model: SelectedSGPR, X: NumpyArray) -> NumpyArray:
    """The kernel's inputs, standardised."""
    inputs = X[:, columns_of(signal_terms(model.kernel), X.shape[1]) or [0]]
    return np.asarray(
        (inputs - inputs.mean(axis=0))
        / np.where(np.ptp(inputs, axis=0) > 0, inputs.std(axis=0), 1.0)
    )


def _noise(model: SelectedSGPR, rows: Rows) -> NumpyArray:
    """A weight counts copies if the noise was learnt, and is a precision if it was known."""
    row_noise = model.parts.row_noise()
    noise = row_noise(rows) if row_noise else noise_level(model.likelihood, (), NumpyReader())[0]
    return np.asarray(
        noise / (np.ones(rows.size) if model.likelihood.trainable_variables else rows.weights)
    )


def _remade(model: SelectedSGPR, rows: Rows) -> SelectedSGPR:
    """A search is run again, since a selection that has seen the held-out rows would flatter it."""
    (family, searched), parts, features = model.origin, copied_parts(model), model.inducing_variable
    if is_per_row(parts.likelihood):
        parts = parts._replace(likelihood=known_noise(_noise(model, rows._replace(weights=1.0))))
    source = InMemorySource(Rows.of(*rows[:3]))
    if searched:
        budget = min(features.num_inducing, family.max_candidates)
        budget = None if getattr(model, "is_automatic", False) else budget
        settings = Settings(family.accepting_constants(), budget, "evidence", False)
        return SGPRBuilder(settings, source, parts).fit(100)
    remade = SelectedSGPR(
        source, parts._replace(kernel=features.model_kernel(parts.kernel)), features, model.origin
    )
    train_model(remade, source.summary, 100, progress=False, holds_features=False)
    return remade

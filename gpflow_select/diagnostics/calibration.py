"""
The calibration of a model's intervals, on rows and blocks that are left out.

The parameters stay the user's. The posterior does without the rows, and so does any search for
functions, which would otherwise have seen what is in the gaps.
"""

from typing import NamedTuple

import numpy as np
import scipy.cluster
import scipy.cluster.vq
import scipy.spatial
import scipy.stats

from ..data.rows import Rows
from ..features.basis import leftover_variance
from ..features.family import PureFamily
from ..features.linear import is_linear
from ..hybrid.model import HybridSGPR
from ..hybrid.posterior.exact import Exact
from ..hybrid.posterior.held_out import held_out_errors
from ..hybrid.posterior.scaled import unscaled
from ..hybrid.posterior.sparse import Sparse
from ..kernels.terms import columns_of, signal_terms
from ..search.phases.selection import has_phases
from ..sgpr.left_out import LeavingOut, sgpr_errors
from ..sgpr.means import mean_at
from ..sgpr.model import SelectedSGPR
from ..sgpr.sums import weighted_gram
from ..sgpr.weights import Factored
from ..utilities.arrays import NumpyArray
from ..utilities.parameters import NumpyReader
from ..utilities.threads import ordered_map
from .remedies import reselected_on

_BLOCKS = 16
"""The rows are split into this many clusters, which stand for gaps."""

_FOLDS = 4
"""A search for functions is repeated this many times, each without its share of the clusters."""

_JUDGED_ROWS = 5000
"""At most this many rows are left out one by one, where that has a closed form."""

_DEFAULT_FOLDS = 5
"""The default, unless it is an SGPR, predicts every fifth cluster from the others."""

_PREDICTED_ROWS = 300
"""It predicts at most this many of their rows at a time."""

_CONDITIONED_ROWS = 50_000
"""They are predicted from at most this many others."""

_LEAST_COVERAGE = 0.87
"""95% intervals that hold less than this miss, unless chance can explain it."""

_CHANCE = 0.005
"""A finding must be less likely than this in a sound model, over all the places that are tried."""

_OUTLIER_DEVIATIONS = 6.0
"""A row that is this many deviations off is an outlier."""

_LEAST_EXPLAINED = 0.05
"""An input has a pattern in the errors if it explains this fraction of their variance."""

_STEADY_CORRELATION = 0.85
"""An input whose ranks are this correlated with Y's carries a trend that may go on."""


class Errors(NamedTuple):
    """Errors in predicting y without the row, in predicted standard deviations."""

    rows: Rows
    of_rows: NumpyArray
    """The values for `rows`, each left out by itself, as [N, P]."""
    in_blocks: NumpyArray
    """The values for rows that were left out with their whole cluster."""


def left_out_errors(model: SelectedSGPR, rows: Rows) -> Errors:
    """Returns the model's errors on a sample of its rows, which are in a random order."""
    blocks = _clusters(_positions(model, rows.X))
    if isinstance(model, HybridSGPR) and model.is_conditioned:
        return _of_the_default(model, rows, blocks)
    family = model.origin.family
    if not model.origin.was_searched or not isinstance(family, PureFamily) or has_phases(family):
        return _in_closed_form(model, rows, blocks)

    errors = _in_closed_form(model, rows, np.full(rows.size, -1))
    in_folds = []
    for fold in np.unique(blocks[blocks >= 0] % _FOLDS):
        is_left_out = blocks % _FOLDS == fold
        blind = reselected_on(model, rows.take(np.flatnonzero(~is_left_out)[:_JUDGED_ROWS]))
        in_folds.append(_in_closed_form(blind, rows, np.where(is_left_out, 0, -1)).in_blocks)
    return errors._replace(in_blocks=np.concatenate([errors.in_blocks, *in_folds]))


def coverage(errors: NumpyArray) -> float:
    """Returns the fraction of errors within the 95% interval, or NaN if there are none."""
    return float(np.mean(np.abs(errors) < 1.96)) if errors.size else np.nan


def misses(errors: NumpyArray, num_tries: int = 1, expected: float = 0.95) -> bool:
    """Returns whether too few of these, one of `num_tries` groups, are in their 95% intervals."""
    num_outside = np.sum(np.abs(errors) >= 1.96)
    chance = scipy.stats.binom.sf(num_outside - 1, errors.size, 1 - expected)
    return bool(coverage(errors) < _LEAST_COVERAGE and chance < _CHANCE / num_tries)


def missed_ranges(errors: Errors) -> tuple[tuple[int, float, float], ...]:
    """Returns, for each input that has one, the column and the range where intervals miss most."""
    X = errors.rows.X
    usual = min(coverage(errors.of_rows), 0.95)
    edges = [(n / count, (n + 1) / count) for count in (5, 10) for n in range(count)]
    found = []
    for column, x in enumerate(X.T):
        groups = [(low, high, (low <= x) & (x <= high)) for low, high in np.quantile(x, edges)]
        missed = [
            (coverage(errors.of_rows[is_in]), float(low), float(high))
            for low, high, is_in in groups
            if misses(errors.of_rows[is_in], len(edges) * X.shape[1], usual)
        ]
        if missed:
            _, low, high = min(missed)
            found.append((column, low, high))
    return tuple(found)


def outlying_rows(errors: Errors) -> tuple[int, ...]:
    """Returns the numbers of the rows that are far off, even for intervals that all miss."""
    sizes = np.abs(errors.of_rows).max(axis=1)
    is_outlier = sizes > _OUTLIER_DEVIATIONS * max(np.quantile(sizes, 0.95) / 1.96, 1.0)
    return tuple(errors.rows.numbers[is_outlier][np.argsort(-sizes[is_outlier])].tolist())


def patterned_inputs(errors: Errors) -> tuple[int, ...]:
    """Returns the columns of X, read by the kernel or not, that the errors' mean depends on."""
    values = np.clip(errors.of_rows, -4, 4)
    values = values - values.mean(axis=0)
    found = []
    for column, x in enumerate(errors.rows.X.T):
        tenths = np.searchsorted(np.quantile(x, np.arange(1, 10) / 10), x)
        _, groups, counts = np.unique(tenths, return_inverse=True, return_counts=True)
        between = sum(np.sum(np.bincount(groups, own) ** 2 / counts) for own in values.T)
        explained = between / (np.sum(values**2) + 1e-300)
        freedom = max(len(counts) - 1, 1) * values.shape[1]
        chance = scipy.stats.chi2.sf(explained * values.size, freedom)
        if explained > _LEAST_EXPLAINED and chance < _CHANCE / errors.rows.X.shape[1]:
            found.append(column)
    return tuple(found)


def residual_correlation(model: SelectedSGPR, errors: Errors) -> tuple[float, float]:
    """Returns the correlation of nearest rows' errors, and how large it is by chance."""
    count = errors.rows.size
    if count < 3:
        return np.nan, np.inf
    positions = _positions(model, errors.rows.X)
    nearest = scipy.spatial.KDTree(positions).query(positions, k=2)[1]
    other = np.where(nearest[:, 0] == np.arange(count), nearest[:, 1], nearest[:, 0])
    values = errors.of_rows
    return float(np.vdot(values, values[other]) / (np.vdot(values, values) + 1e-300)), count**-0.5


def trending_inputs(model: SelectedSGPR, rows: Rows) -> tuple[int, ...]:
    """Returns the columns along which Y less the mean trends, with no term to carry that on."""
    terms = signal_terms(model.kernel)
    width = rows.X.shape[1]
    carriers = (each for each in terms if is_linear(each) or str(each.added_as).endswith("trend"))
    linear = columns_of(carriers, width)
    residuals = rows.Y - mean_at(model.mean_function, rows.X)
    ranks = scipy.stats.rankdata(np.c_[rows.X, residuals], axis=0)
    ranks -= ranks.mean(axis=0)
    ranks /= np.linalg.norm(ranks, axis=0) + 1e-300
    correlations = np.abs(ranks[:, :width].T @ ranks[:, width:]).max(axis=1)
    # Few rows can be in order by chance.
    bar = max(_STEADY_CORRELATION, 4 / np.sqrt(rows.size))
    stationary = (each for each in columns_of(terms, width) if each not in linear)
    return tuple(each for each in stationary if correlations[each] > bar)


def _in_closed_form(model: SelectedSGPR, rows: Rows, blocks: NumpyArray) -> Errors:
    """Takes rows out of the weights' posterior, which is given the sample alone."""
    read = NumpyReader()
    basis = model.basis().numpy().with_parameters(read)
    judged = rows.take(slice(_JUDGED_ROWS))
    size = len(basis)

    def sums_of(own: Rows) -> NumpyArray:
        def columns(some: slice) -> NumpyArray:
            residuals = own.Y[some] - mean_at(model.mean_function, own.X[some])
            return np.r_[basis.whitened(read, own.X[some]), residuals.T]

        return weighted_gram(columns, own.weights / model.parts.noise_at(own), size)

    sums = sums_of(rows)

    def without(is_in_block: NumpyArray) -> NumpyArray:
        """Returns the errors of the judged rows in a block, given none of the block's rows."""
        kept = sums - sums_of(rows.take(is_in_block))
        kept += 1e-12 * sums.diagonal().max() * np.eye(len(kept))
        weights = LeavingOut(Factored.of_sums(kept, size))
        own = judged.take(is_in_block[: judged.size])
        features = basis.whitened(read, own.X)
        errors = own.Y - mean_at(model.mean_function, own.X) - features.T @ weights.mean
        variances = _noise(model, own) + leftover_variance(basis, own.X, features, read)
        return errors / np.sqrt(variances + np.sum((weights.root @ features) ** 2, axis=0))[:, None]

    errors, variances = sgpr_errors(
        basis, model.parts, judged, LeavingOut(Factored.of_sums(sums, size))
    )
    errors = errors / np.sqrt(variances + _further_noise(model, judged))[:, None]
    numbers = np.unique(blocks[: judged.size])
    in_blocks = ordered_map(without, ((blocks == each,) for each in numbers[numbers >= 0]))
    return Errors(judged, errors, np.concatenate([errors[:0], *in_blocks]))


def _of_the_default(model: HybridSGPR, rows: Rows, blocks: NumpyArray) -> Errors:
    """Reads the left-out errors that the local scale does, and predicts clusters from the rest."""
    form = unscaled(model.form())
    functions = model.basis().numpy().with_parameters(NumpyReader())
    own, judgement = model.judged()
    errors, variances = judgement.of_rows
    variances = (variances + _further_noise(model, own))[:, None]
    if model.has_local_scale:
        variances = variances * judgement.ratios[judgement.site_of_row]
    judged = np.random.default_rng(0).permutation(own.size)[:_JUDGED_ROWS]
    of_rows = own.take(judged), (errors / np.sqrt(variances))[judged]
    if isinstance(form, Sparse):
        return Errors(*of_rows, _in_closed_form(model, rows, blocks).in_blocks)

    rows = rows.take(slice(_CONDITIONED_ROWS))
    blocks = blocks[: rows.size]
    # With neighbours, conditioning again takes too long to do more than once.
    folds = range(_DEFAULT_FOLDS) if isinstance(form, Exact) else [_DEFAULT_FOLDS // 2]
    choices = model.kept_rows.choices._replace(is_scaled=False)
    in_blocks = [errors[:0]]
    for fold in folds:
        is_held = (blocks >= 0) & (blocks % _DEFAULT_FOLDS == fold)
        held = rows.take(np.flatnonzero(is_held)[:_PREDICTED_ROWS])
        if held.size:
            left_out = held_out_errors(functions, model.parts, rows.take(~is_held), choices, held)
            noise = _further_noise(model, held)
            in_blocks.append(left_out.errors / np.sqrt(left_out.variances + noise)[:, None])
    return Errors(*of_rows, np.concatenate(in_blocks))


def _clusters(positions: NumpyArray) -> NumpyArray:
    """Returns each row's cluster, numbered along the widest input, or -1 if there are too few."""
    some = positions[:_JUDGED_ROWS]
    if len(np.unique(some, axis=0)) < 2 * _BLOCKS:
        return np.full(len(positions), -1)
    centres, _ = scipy.cluster.vq.kmeans2(some, _BLOCKS, minit="++", seed=0)
    centres = centres[np.argsort(centres[:, np.argmax(centres.var(axis=0))])]
    return np.asarray(scipy.cluster.vq.vq(positions, centres)[0])


def _positions(model: SelectedSGPR, X: NumpyArray) -> NumpyArray:
    """Returns the kernel's inputs, standardised."""
    inputs = X[:, columns_of(signal_terms(model.kernel), X.shape[1]) or [0]]
    spread = np.where(np.ptp(inputs, axis=0) > 0, inputs.std(axis=0), 1.0)
    return np.asarray((inputs - inputs.mean(axis=0)) / spread)


def _noise(model: SelectedSGPR, rows: Rows) -> NumpyArray:
    """Returns each row's noise. A weight counts copies if that was learnt, and else divides it."""
    noise = model.parts.noise_at(rows)
    return np.asarray(noise if model.likelihood.trainable_variables else noise / rows.weights)


def _further_noise(model: SelectedSGPR, rows: Rows) -> NumpyArray:
    """Returns what `_noise` has beyond the noise that conditioning gives a row of its weight."""
    return np.asarray(_noise(model, rows) - model.parts.noise_at(rows) / rows.weights)

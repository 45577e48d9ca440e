"""
The default model's posterior, whose cache has the sites beside the weights.

A call that no graph or tape follows runs in NumPy, where it needs no trace.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np
import tensorflow as tf
from gpflow.posteriors import PrecomputeCacheType

from ...kernels.compiled import CompiledKernels, CompilingReader
from ...kernels.terms import check_inputs
from ...sgpr.posterior import SelectedPosterior
from ...sgpr.predictor import Marginals, Predictor
from ...utilities.arrays import Array, double, row_blocks
from ...utilities.internals import is_plain_call, without_autograph
from ...utilities.parameters import TENSOR_READER
from ...utilities.saving import Transient, stored
from ...utilities.threads import ordered_map
from .arrays import Arrays, predictor_of, scaled_marginals
from .kriging import Kriging
from .local_scale import Misfits
from .neighbours import SiteValues

_MOST_KEPT_FEATURES = 2**25
"""The most values of the sites' features to keep. They take 256 MB."""


@dataclass
class _InNumpy:
    """What plain calls reuse. None of it changes an answer beyond round-off, or is saved."""

    predictor: Predictor
    misfits: Misfits | None
    num_asked: int = 0
    """The neighbours whose values have been computed so far."""

    def predictor_for(self, num_rows: int) -> Predictor:
        """Returns the predictor, with the values at every site once as many were asked for."""
        own = self.predictor
        if isinstance(own, Kriging) and own.known is None:
            self.num_asked += num_rows * int(own.search.count)
            fits = own.sites.size * len(own.basis) <= _MOST_KEPT_FEATURES
            if fits and self.num_asked >= own.sites.size:
                self.predictor = dataclasses.replace(own, known=_values_at_every_site(own))
        return self.predictor


@stored
class HybridPosterior(SelectedPosterior):
    """The posterior of the default, in any of its three forms."""

    @without_autograph
    def update_cache(self, precompute_cache: PrecomputeCacheType | None = None) -> None:
        super().update_cache(precompute_cache)
        self._in_numpy: Transient[_InNumpy] = Transient()

    def prepare(self, compiled: CompiledKernels | None = None) -> _InNumpy:
        """
        Makes what plain calls reuse.

        :param compiled: The compiled kernels of an earlier posterior of the same parts.
        """
        arrays = Arrays.from_flat(self._cached, self._model.columns.widths).numpy()
        read = CompilingReader(compiled)
        predictor = predictor_of(read, arrays, self._functions().numpy(), self._parts)
        self._in_numpy.value = _InNumpy(predictor, arrays.misfits)
        return self._in_numpy.value

    @without_autograph
    def predict_y(self, X: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Returns the mean and the variance of y at checked rows, with the noise scaled as f is."""
        if tf.executing_eagerly():
            check_inputs(self._parts.kernel, X)
        found = self.marginals(double(X))
        noise = found.local_scale * double(self._parts.likelihood.variance_at(X))
        mean = self._add_mean_function(X, found.mean)
        return tf.cast(mean, X.dtype), tf.cast(found.variance + noise, X.dtype)

    def _predictor_at(self, X: tf.Tensor) -> tuple[Predictor, Array]:
        # A cache in variables can be assigned at any time, so it is read afresh.
        if self._precompute_cache is PrecomputeCacheType.VARIABLE:
            self._in_numpy.value = None
        if not is_plain_call():
            arrays = Arrays.from_flat(self._cached, self._model.columns.widths)
            return predictor_of(TENSOR_READER, arrays, self._functions(), self._parts), X
        kept = self._in_numpy.value or self.prepare()
        return kept.predictor_for(int(np.prod(X.shape[:-1]))), np.asarray(X)

    def _marginals_of(self, predictor: Predictor, X: Array, summand: int | None) -> Marginals:
        return scaled_marginals(predictor, self._parts, self._misfits(X), X, summand)

    def _factors_on_errors(self, X: tf.Tensor) -> tf.Tensor | None:
        return None if self._misfits(X) is None else tf.sqrt(self.marginals(X).local_scale)

    def _misfits(self, X: Array) -> Misfits | None:
        kept = self._in_numpy.value
        if kept is not None and isinstance(X, np.ndarray):
            return kept.misfits
        arrays = Arrays.from_flat(self._cached, self._model.columns.widths)
        return (arrays.numpy() if isinstance(X, np.ndarray) else arrays).misfits


def _values_at_every_site(predictor: Kriging) -> SiteValues:
    sites = predictor.sites
    size = len(predictor.basis)
    values = SiteValues(np.empty((sites.size, size)), np.empty(sites.Y.shape), np.empty(sites.size))

    def fill(own: slice) -> None:
        found = SiteValues.of(predictor.read, predictor.basis, predictor.parts, sites.take(own))
        for whole, part in zip(values, found, strict=True):
            whole[own] = part

    list(ordered_map(fill, zip(row_blocks(sites.size, size))))
    return values

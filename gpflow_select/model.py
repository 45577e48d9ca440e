"""An SGPR whose training step and predictions do not go over the rows."""

import functools
from typing import Any

import gpflow
import tensorflow as tf
from gpflow.base import MeanAndVariance
from gpflow.models import SGPR
from gpflow.posteriors import PrecomputeCacheType, SGPRPosterior
from scipy.optimize import OptimizeResult

from . import bound
from .backend import TENSORFLOW, as_float
from .families.base import Basis, SelectedFeatures
from .families.family import Family
from .inputs import as_new_inputs, as_rows, require_widths
from .kernels import FiniteRankKernel, base_kernel
from .parts import Parts, constant_noise, needs_rows
from .posterior import SelectedPosterior
from .saved_state import HIDING_STATE
from .sources import Source, as_source
from .sources.local import InMemorySource
from .stored_sums import StoredSums
from .sums import Moments, moments, sum_rows, with_gradient_of


class SelectedSGPR(SGPR):
    """
    What `Selector.build`, `fit` and `swap` return: GPflow's SGPR, computed from sums over rows.

    The sums follow every change to the model. Where sums cannot serve, it is stock SGPR.
    """

    _TF_MODULE_IGNORED_PROPERTIES = HIDING_STATE | {"optimizer_result"}

    optimizer_result: OptimizeResult | None = None
    """SciPy's account of the final optimisation in `Selector.fit`."""

    def __init__(
        self,
        source: Source,
        parts: Parts,
        inducing_variable: SelectedFeatures,
        origin: tuple[Family, bool],
    ) -> None:
        kernel = parts.kernel
        if not inducing_variable._basis().keeps_residual:
            kernel = FiniteRankKernel(kernel, inducing_variable)
        # SGPR's own constructor insists on rows.
        num_outputs = source.summary.Y.shape[1]
        gpflow.models.GPModel.__init__(self, kernel, parts.likelihood, parts.mean, num_outputs)
        self.inducing_variable = inducing_variable
        self._origin = origin
        self._rows: tuple[Any, Any] | None = None
        self._state = StoredSums()
        self._hold(source)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "data":
            self._replace_data(value)
            return
        if name == "inducing_variable" and "_state" in vars(self):
            self._rewrap_kernel(value)
        super().__setattr__(name, value)

    @property
    def data(self) -> tuple[Any, Any]:  # type: ignore[override]
        if not self._has_rows:
            raise RuntimeError(
                "This needs the training rows, but the model was made from a stream and holds "
                "only sums over them. Assign model.data = (X, Y), or build it from arrays."
            )
        return tuple(self._rows or ())

    @property
    def num_data(self) -> int:
        return self._state.num_rows() if not self._has_rows else self.data[0].shape[0]

    @num_data.setter
    def num_data(self, _: int) -> None:
        """Code for stock SGPR sets this along with `data`. Here it follows by itself."""

    def add_data(self, data: Any, *, progress: bool = True) -> None:
        """
        Adds rows, from any source that `Selector` takes, in one pass over the new rows alone.

        The basis and the parameters stay as they are. After an error the model is unchanged.
        """
        source = as_source(data, progress)
        keeps_rows = self._has_rows and source.rows is not None
        if not self._is_selected or self._has_variable_rows:
            raise ValueError(
                "add_data needs the model's own features, and rows that are not tf.Variables. "
                "Assign all the rows to model.data instead."
            )
        if not keeps_rows and (reason := needs_rows(self._parts)):
            raise ValueError(f"{reason} needs the rows in memory. Pass the new rows as arrays.")
        self._refresh()
        added = self._state.sum_more(self.inducing_variable, self._parts, source)
        if keeps_rows:
            pairs = zip(self.data, source.rows or (), strict=True)
            self._rows = tuple(tf.concat([old, tf.cast(new, old.dtype)], 0) for old, new in pairs)
        else:
            self._rows = None
            self._freeze_features()
        self._state.add(added, self._rows)

    def elbo(self) -> tf.Tensor:
        return self._from_sums(bound.lower_bound, super().elbo)

    def upper_bound(self) -> tf.Tensor:
        return self._from_sums(bound.upper_bound, super().upper_bound)

    def compute_qu(self) -> tuple[tf.Tensor, tf.Tensor]:
        if not self._is_selected:
            return super().compute_qu()
        LB, c = self._weights_posterior()
        Kuu = gpflow.covariances.Kuu(self.inducing_variable, self.kernel)
        root = tf.linalg.triangular_solve(LB, tf.transpose(tf.linalg.cholesky(_double(Kuu))))
        mean, covariance = (tf.matmul(root, each, transpose_a=True) for each in (c, root))
        return tf.cast(mean, Kuu.dtype), tf.cast(covariance, Kuu.dtype)

    def posterior(self, precompute_cache: Any = PrecomputeCacheType.TENSOR) -> SGPRPosterior:
        if isinstance(precompute_cache, str):
            precompute_cache = PrecomputeCacheType(precompute_cache.lower())
        if self._is_selected:
            return SelectedPosterior(self, precompute_cache)
        return super().posterior(precompute_cache)

    def predict_f(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        return super().predict_f(self._new_inputs(Xnew), full_cov, full_output_cov)

    def predict_y(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        return super().predict_y(self._new_inputs(Xnew), full_cov, full_output_cov)

    def predict_f_samples(self, Xnew: Any, *args: Any, **kwargs: Any) -> tf.Tensor:
        return super().predict_f_samples(self._new_inputs(Xnew), *args, **kwargs)

    def predict_log_density(
        self, data: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> tf.Tensor:
        X, Y = self._new_inputs(data[0]), as_new_inputs(data[1], "Y", self.num_latent_gps)
        return super().predict_log_density((X, Y), full_cov, full_output_cov)

    def _new_inputs(self, Xnew: Any) -> tf.Tensor:
        return as_new_inputs(Xnew, "Xnew", self._state.widths[0])

    @property
    def _parts(self) -> Parts:
        return Parts(base_kernel(self.kernel), self.likelihood, self.mean_function)

    @property
    def _has_rows(self) -> bool:
        # A checkpoint of a streamed model brings sums that stand for rows we never had.
        return self._rows is not None and not self._state.is_streamed()

    @property
    def _has_variable_rows(self) -> bool:
        return any(isinstance(part, tf.Variable | gpflow.Parameter) for part in self._rows or ())

    @property
    def _is_selected(self) -> bool:
        """Whether the kernel and the features are still a pair that `Selector` could have made."""
        features = self.inducing_variable
        if not isinstance(features, SelectedFeatures):
            return False
        if isinstance(self.kernel, FiniteRankKernel):
            is_own = self.kernel.inducing_variable is features
            return is_own and not features._basis().keeps_residual
        return features._basis().keeps_residual

    def _rewrap_kernel(self, features: Any) -> None:
        if isinstance(self.kernel, FiniteRankKernel):
            kernel = self.kernel.kernel
            if isinstance(features, SelectedFeatures) and not features._basis().keeps_residual:
                kernel = FiniteRankKernel(kernel, features)
            super().__setattr__("kernel", kernel)

    def _replace_data(self, data: Any) -> None:
        source = as_source(data)
        require_widths(source.summary.X, source.summary.Y, self._state.widths)
        self._hold(source)

    def _hold(self, source: Source) -> None:
        rows = None
        if source.rows is not None:
            given = source.variables or (None, None)
            rows = tuple(
                tf.constant(array, gpflow.default_float()) if variable is None else variable
                for array, variable in zip(source.rows, given, strict=True)
            )
        elif reason := needs_rows(self._parts):
            raise ValueError(f"{reason} needs the rows in memory. Pass arrays, or freeze it.")
        if self._is_selected:
            self._state.replace(self.inducing_variable, self._parts, source, rows)
        else:
            self._state.expect(rows)
        self._rows = rows
        if rows is None:
            self._freeze_features()

    def _trained_feature_parameters(self) -> list[gpflow.Parameter]:
        parameters = self.inducing_variable._basis().feature_parameters(self._parts.kernel)
        return [each for each in parameters if getattr(each, "trainable", False)]

    def _freeze_features(self) -> None:
        for parameter in self._trained_feature_parameters():
            gpflow.set_trainable(parameter, False)

    def _refresh(self) -> None:
        with tf.init_scope():
            if self._state.are_current(self.inducing_variable, self._parts, self._has_rows):
                return
            if not self._has_rows:
                raise RuntimeError(StoredSums.OUT_OF_DATE)
            source = InMemorySource(*as_rows(self.data))
            self._state.replace(self.inducing_variable, self._parts, source, self._rows)

    def _moments(self) -> Moments | None:
        """None where only stock SGPR's route gives the right answer."""
        if not self._is_selected or self._has_variable_rows or needs_rows(self._parts):
            return None
        features, parts = self.inducing_variable, self._parts

        # Read outside any branch, where XLA can still take the indices as constants.
        basis = features._basis().under(parts.kernel)

        frame = functools.partial(self._state.frame, features, parts)

        def from_rows(basis: Basis = basis) -> tf.Tensor:
            return sum_rows(basis, frame(), *map(_double, self.data))

        features_train = bool(self._trained_feature_parameters())
        if features_train and self._has_rows and not tf.executing_eagerly():
            return moments(from_rows(), frame(), parts.mean)
        self._refresh()
        if self._state.has_rows_outside():
            return None
        sums = self._state.read(features, parts, from_rows if self._has_rows else None)
        if features_train:
            sums = with_gradient_of(from_rows, basis, sums)
        return moments(sums, frame(), parts.mean)

    def _from_sums(self, formula: Any, stock: Any) -> tf.Tensor:
        summed = self._moments()
        if summed is None:
            return stock()
        return tf.cast(self._apply(formula, summed), gpflow.default_float())

    def _apply(self, formula: Any, summed: Moments) -> Any:
        noise = constant_noise(self.likelihood)
        return formula(self.inducing_variable._basis(), self._parts.kernel, noise, summed)

    def _weights_posterior(self) -> tuple[tf.Tensor, tf.Tensor]:
        """GPflow's LB and c, in float64."""
        summed = self._moments()
        if summed is None:
            _, LB, c = super().posterior(PrecomputeCacheType.NOCACHE)._precompute()
            return _double(LB.value), _double(c.value)
        state = self._apply(bound.condition, summed)
        message = "The posterior is not finite. Check the kernel's and the likelihood's values."
        return state.LB, tf.debugging.check_numerics(state.c, message)


def _double(value: Any) -> tf.Tensor:
    return as_float(TENSORFLOW, value)

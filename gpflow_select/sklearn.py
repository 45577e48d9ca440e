"""A scikit-learn regressor and classifier. No other module needs scikit-learn."""

from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.kernels import Coregion, Kernel
from gpflow.likelihoods import Likelihood
from gpflow.models import GPModel
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.preprocessing import StandardScaler
from sklearn.utils import Tags, check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from .data.checking import as_weights, unmasked
from .data.rows import SAMPLE_ROWS
from .features.family import Family, PureFamily
from .features.inducing_variables import base_kernel
from .features.selection import Criterion
from .fitting.nearest.choosing import better_of
from .fitting.svgp.likelihoods import fixed_draws
from .hybrid.family import Hybrid
from .kernels.globe import OnGlobe
from .kernels.seasons import periods_of
from .kernels.terms import active_columns, terms_of
from .selector import Selector
from .sgpr.model import SelectedSGPR
from .sgpr.questions import draws_from
from .utilities.arrays import NumpyArray, row_blocks
from .utilities.checks import positive_integer
from .utilities.copying import independent_copy
from .utilities.parameters import as_model_float

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["SelectedGPClassifier", "SelectedGPRegressor"]

_NAMED_BUDGET = 64
"""The paper's families have this budget by default."""

_SOFTMAX_DRAWS = 128
"""Probabilities are averaged over this many pairs of draws."""

_KINDS_OF_OBJECTS = {"date": "M", "datetime": "M", "timedelta": "m"}
"""NumPy's codes for the Python objects that pandas may find in a column."""

E = TypeVar("E", bound="_Estimator")


class _Unseen(NamedTuple):
    """
    What is unknown of f where a column that was constant in fit has another value.

    It is the change from there of a function with the targets' variance and a lengthscale of one,
    which is the step from one level of a category to the next.
    """

    offsets: NumpyArray

    def variance(self) -> NumpyArray:
        return np.asarray(2 - 2 * np.exp(-np.sum(self.offsets**2, axis=1) / 2))

    def covariance(self) -> NumpyArray:
        between = np.exp(-cdist(self.offsets, self.offsets, "sqeuclidean") / 2)
        return np.asarray(between - 1 + (self.variance() + self.variance()[:, None]) / 2)

    def draws(self, shape: tuple[int, int], rng: np.random.RandomState) -> NumpyArray:
        """Returns [count, N, P]."""
        distinct, places = np.unique(self.offsets, axis=0, return_inverse=True)
        found = rng.multivariate_normal(0 * distinct[:, 0], _Unseen(distinct).covariance(), shape)
        return np.asarray(found.swapaxes(1, 2)[:, places.ravel()])


class _Estimator(BaseEstimator):
    """What the regressor and the classifier share: their settings, and scaling X."""

    # What a regressor from 0.1.0 did not record.
    _is_constant: NumpyArray | bool = False
    _date_columns: list[int] | None = None

    def __init__(
        self,
        num_inducing: int | None = None,
        *,
        family: Family | None = None,
        criterion: Criterion = "evidence",
        kernel: Kernel | None = None,
    ) -> None:
        self.num_inducing = num_inducing
        self.family = family
        self.criterion = criterion
        self.kernel = kernel

    def _fit_aside(self: E, *arguments: object) -> E:
        """Fits a twin and takes its state, so that an error leaves this estimator as it was."""
        twin = object.__new__(type(self))
        twin.__dict__.update(
            {k: v for k, v in vars(self).items() if not k.endswith("_") or k.startswith("_")}
        )
        twin._fit(*arguments)
        self.__dict__.clear()
        self.__dict__.update(vars(twin))
        return self

    def _validate(
        self, X: ArrayLike, y: ArrayLike, **options: bool
    ) -> tuple[NumpyArray, NumpyArray]:
        X, self._date_columns = _dates_as_numbers(unmasked(X))
        if np.ma.is_masked(y):
            raise ValueError("y has masked values. Drop those rows, or fill the values in.")
        return validate_data(self, X, y, dtype=[np.float64, np.float32], **options)

    def _scaler_for(self, X: NumpyArray, weights: NumpyArray | None = None) -> StandardScaler:
        scaler = StandardScaler().fit(X.astype(np.float64), sample_weight=weights)
        # A fold of a cross-validation can make any column constant.
        self._is_constant = _is_constant(X)
        factors = [] if self.kernel is None else _factors_of(self.kernel)
        for factor in factors:
            # Degrees and numbers of groups have no scale.
            if isinstance(factor, OnGlobe | Coregion):
                own = list(active_columns(factor, X.shape[1]))
                scaler.mean_[own], scaler.scale_[own], self._is_constant[own] = 0.0, 1.0, False
        return scaler

    def _scaled(self, scaler: StandardScaler, X: NumpyArray) -> NumpyArray:
        return np.where(self._is_constant, 0.0, scaler.transform(X.astype(np.float64)))

    def _new_inputs(self, X: ArrayLike) -> tuple[NumpyArray, "_Unseen"]:
        """Returns the checked and scaled rows to predict at, and what the model cannot see."""
        check_is_fitted(self)
        if self._date_columns is not None:
            X, date_columns = _dates_as_numbers(unmasked(X))
            if date_columns != self._date_columns:
                raise ValueError(
                    f"X has dates in the columns {date_columns}, but in fit it had them in "
                    f"{self._date_columns}. Pass the same kinds of column."
                )
        rows = validate_data(self, unmasked(X), dtype=np.float64, reset=False)
        scaler = self._scalers[0]
        return self._scaled(scaler, rows), _Unseen((rows - scaler.mean_) * self._is_constant)

    def _selector(self) -> Selector:
        is_hybrid = not isinstance(self.family, PureFamily) and self.criterion == "evidence"
        budget = _NAMED_BUDGET if self.num_inducing is None and not is_hybrid else self.num_inducing
        family = cast(Family, Selector(self.family, budget, self.criterion).family)
        return Selector(family.accepting_constants(), budget, self.criterion)

    def _fit_model(
        self, selector: Selector, data: object, likelihood: Likelihood | None = None
    ) -> GPModel | None:
        """Returns the fitted GPflow model, or None if no input varies."""
        varying = np.flatnonzero(~self._is_constant).tolist()
        if not varying:
            return None
        family = cast(Family, selector.family)
        start = family.default_kernel(varying) if self.kernel is None else self.kernel

        def fit(selector: Selector) -> Any:
            return selector.fit(data, independent_copy(start), likelihood=likelihood)

        is_open = self.family is None and selector.num_inducing is None
        if not (is_open and isinstance(likelihood, gpflow.likelihoods.Bernoulli)):
            return fit(selector)
        return better_of(lambda: fit(selector), lambda: fit(Selector(Hybrid(neighbours=128))))


class SelectedGPRegressor(RegressorMixin, _Estimator):
    """
    GP regression on selected points and features, with X and y standardised.

    Dates are read in seconds, and the columns of `OnGlobe` and `Coregion` are left as they are.
    Another value in a column that was constant widens the prediction. A y of shape [N, 1] counts as
    one of several outputs, so predictions keep that axis. scikit-learn's own GP regressor drops it.

    :param num_inducing: By default automatic, or 64 with the paper's families or criteria.
    :param family: The hybrid by default. Any `bounds` are in standardised units.
    :param kernel: A GPflow kernel on the standardised columns, which is copied. By default Matérn
        5/2 with a lengthscale for each input, or for `SphericalHarmonics` an arc-cosine of order 1.

    After `fit`, `model_` is the GPflow model of the outputs that vary, or None if X or y did not.
    `periods_` lists its seasons as (column, period), in the units of X. Dates are in seconds.
    """

    _modelled: NumpyArray | slice = slice(None)

    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> "SelectedGPRegressor":
        """
        Fits the model, and returns the estimator.

        :param sample_weight: How many copies of itself each row counts as.
        """
        return self._fit_aside(X, y, sample_weight)

    def _fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None) -> None:
        selector = self._selector()
        X, y = self._validate(X, y, y_numeric=True, multi_output=True)
        X, Y, weights = _merged(X, np.asarray(y, np.float64).reshape(len(y), -1), sample_weight)
        x_scaler = self._scaler_for(X, weights)
        y_scaler = StandardScaler().fit(Y, sample_weight=weights)
        self._scalers = x_scaler, y_scaler
        self._modelled = ~_is_constant(Y)
        self._is_flat = y.ndim == 1
        self.model_ = None
        if self._modelled.any():
            data = (
                self._scaled(x_scaler, X),
                np.asarray(y_scaler.transform(Y))[:, self._modelled],
                weights,
            )
            self.model_ = self._fit_model(selector, data)

    def predict(
        self, X: ArrayLike, return_std: bool = False, return_cov: bool = False
    ) -> NumpyArray | tuple[NumpyArray, NumpyArray]:
        """
        Returns the mean of y and, if asked, its standard deviation or its covariance.

        Both include the noise. With several outputs the covariance is [N, N, outputs].
        """
        if return_std and return_cov:
            raise RuntimeError("At most one of return_std and return_cov can be requested.")
        rows, unseen = self._new_inputs(X)
        y_scaler = self._scalers[1]
        mean, variance = np.zeros((2, len(rows), len(y_scaler.mean_)))
        covariance = np.zeros((len(rows), len(rows), mean.shape[1]) if return_cov else ())
        if self.model_ is None:
            variance[:, self._modelled] = (y_scaler.var_ > 0)[self._modelled]
        else:
            mean[:, self._modelled], variance[:, self._modelled] = self.model_.predict_y(rows)
            variance[:, self._modelled] += unseen.variance()[:, None]
            if return_cov:
                for_each_output = (
                    self.model_.predict_f(rows, full_cov=True)[1] + unseen.covariance()
                )
                covariance[..., self._modelled] = np.moveaxis(for_each_output, 0, -1)

        mean = y_scaler.inverse_transform(mean)
        spread = np.sqrt(variance) * y_scaler.scale_
        if return_cov:
            spread = covariance * y_scaler.scale_**2
            spread[np.diag_indices(len(rows))] = variance * y_scaler.scale_**2
        if self._is_flat:
            mean = mean[:, 0]
            spread = spread[..., 0]
        return (mean, spread) if return_std or return_cov else mean

    def sample_y(
        self, X: ArrayLike, n_samples: int = 1, random_state: int | np.random.RandomState | None = 0
    ) -> NumpyArray:
        """Returns joint draws of y with its noise, as [N, n_samples] or [N, outputs, n_samples]."""
        rows, unseen = self._new_inputs(X)
        count = positive_integer("n_samples", n_samples)
        rng = check_random_state(random_state)
        y_scaler = self._scalers[1]
        draws = np.zeros((count, len(rows), len(y_scaler.mean_)))
        noise = rng.normal(size=draws[..., self._modelled].shape)

        if self.model_ is None:
            draws[..., self._modelled] = noise * (y_scaler.var_ > 0)[self._modelled]
        else:
            seed = rng.randint(2**30, size=2)
            answer = cast(SelectedSGPR, self.model_).answer
            f = draws_from(answer, as_model_float(rows), count, seed).numpy()
            # The noise may be scaled by place, so it is what y has beyond f.
            deviation = np.sqrt(
                np.maximum(self.model_.predict_y(rows)[1] - self.model_.predict_f(rows)[1], 0)
            )
            draws[..., self._modelled] = f + deviation * noise + unseen.draws(f.shape[::2], rng)
        draws = np.moveaxis(draws * y_scaler.scale_ + y_scaler.mean_, 0, -1)
        return draws[:, 0] if self._is_flat else draws

    @property
    def periods_(self) -> list[tuple[int, float]]:
        """Returns the column of X and the period, in its units, of each season in the kernel."""
        scales = self._scalers[0].scale_
        found = [] if self.model_ is None else periods_of(self.model_.kernel, len(scales))
        return [(column, period * float(scales[column])) for column, period in found]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


class SelectedGPClassifier(ClassifierMixin, _Estimator):
    """
    GP classification, with the parameters of `SelectedGPRegressor`.

    :param multi_class: With more than two classes, "one_vs_rest" fits each against the others, and
        "softmax" fits one model of them all.

    After `fit`, `models_` holds the GPflow models. With two `classes_` there is one, with a
    Bernoulli likelihood for the second. An entry is None if X was constant. Each is an SVGP unless,
    with no `family` given, its points reach their cap and neighbours predict left-out rows better.
    """

    multi_class = "one_vs_rest"  # A classifier from before 0.5.0 did not record it.

    def __init__(
        self,
        num_inducing: int | None = None,
        *,
        family: Family | None = None,
        criterion: Criterion = "evidence",
        kernel: Kernel | None = None,
        multi_class: str = "one_vs_rest",
    ) -> None:
        super().__init__(num_inducing, family=family, criterion=criterion, kernel=kernel)
        self.multi_class = multi_class

    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> "SelectedGPClassifier":
        """
        Fits the models, and returns the estimator.

        :param sample_weight: How many copies of itself each row counts as.
        """
        return self._fit_aside(X, y, sample_weight)

    def _fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None) -> None:
        if self.multi_class not in ("one_vs_rest", "softmax"):
            raise ValueError(
                f"Unknown multi_class {self.multi_class!r}. Choose 'one_vs_rest' or 'softmax'."
            )
        selector = self._selector()
        X, y = self._validate(X, y)
        check_classification_targets(y)
        classes, labels = np.unique(y, return_inverse=True)
        X, labels, weights = _merged(X, labels[:, None], sample_weight)
        present, labels = np.unique(labels[:, 0], return_inverse=True)
        self.classes_ = classes[present]
        if len(self.classes_) < 2:
            raise ValueError(
                f"y has only one class, {self.classes_[0]!r}. Pass rows of at least two."
            )
        self._scalers = (self._scaler_for(X, weights),)
        self._shares = np.bincount(labels, weights) / weights.sum()
        X = self._scaled(self._scalers[0], X)
        if self.multi_class == "softmax" and len(self.classes_) > 2:
            softmax = gpflow.likelihoods.Softmax(len(self.classes_))
            self.models_ = [self._fit_model(selector, (X, labels, weights), softmax)]
            return
        self.models_ = [
            self._fit_model(
                selector,
                (X, 1.0 * (labels == each), weights),
                likelihood=gpflow.likelihoods.Bernoulli(),
            )
            for each in ([1] if len(self.classes_) == 2 else range(len(self.classes_)))
        ]

    def predict_proba(self, X: ArrayLike) -> NumpyArray:
        """
        Returns [N, classes]. Against the rest, each is its model's probability over their sum.
        """
        X, unseen = self._new_inputs(X)
        models = [model for model in self.models_ if model is not None]
        if not models:
            return np.tile(self._shares, (len(X), 1))
        chances = np.hstack([_probabilities(model, as_model_float(X), unseen) for model in models])
        chances = np.hstack([1 - chances, chances]) if chances.shape[1] == 1 else chances
        return np.asarray(chances / chances.sum(axis=1, keepdims=True))

    def predict(self, X: ArrayLike) -> NumpyArray:
        """Returns the most probable class of each row."""
        best = np.argmax(self.predict_proba(X), axis=1)
        return np.asarray(self.classes_[best])


def _probabilities(model: GPModel, X: tf.Tensor, unseen: _Unseen) -> NumpyArray:
    """Returns the model's mean of y. For `Softmax`, GPflow's own would differ from call to call."""
    mean, variance = model.predict_f(X)
    variance += (mean**2 + 1) * as_model_float(unseen.variance()[:, None])
    if not isinstance(model.likelihood, gpflow.likelihoods.Softmax):
        return np.asarray(model.likelihood.predict_mean_and_var(X, mean, variance)[0], np.float64)
    found = []
    for rows in row_blocks(len(X), _SOFTMAX_DRAWS * model.num_latent_gps):
        draws = fixed_draws(mean[rows], variance[rows], least=_SOFTMAX_DRAWS)
        found.append(tf.reduce_mean(tf.nn.softmax(draws), axis=0))
    return np.concatenate(found).astype(np.float64)


def _factors_of(kernel: Kernel) -> list[Kernel]:
    return [each for term in terms_of(base_kernel(kernel)) for each in term.factors]


def _is_constant(values: NumpyArray) -> NumpyArray:
    """Returns whether each column is constant, to within round-off."""
    return np.asarray(
        np.ptp(values, axis=0) <= 4 * np.finfo(values.dtype).eps * np.abs(values).max(axis=0)
    )


def _merged(
    X: NumpyArray, Y: NumpyArray, sample_weight: ArrayLike | None
) -> tuple[NumpyArray, ...]:
    """
    Returns the rows in one form for copies and for weights, so that either gives the same model.
    """
    weights = np.asarray(1.0 if sample_weight is None else unmasked(sample_weight))
    if weights.ndim > 1:
        raise ValueError("sample_weight must be flat. Pass one weight for each row.")
    weights = as_weights(weights if weights.ndim else np.full(len(X), weights), len(X))
    if not weights.any():
        raise ValueError("Every sample weight is zero. Give at least one row a positive weight.")
    is_plain = np.all(weights == 1)
    X = X[weights > 0]
    Y = Y[weights > 0]
    weights = weights[weights > 0]
    _, first, groups = np.unique(np.c_[X, Y], axis=0, return_index=True, return_inverse=True)
    if is_plain and len(first) == len(X):
        return X, Y, weights
    weights = np.bincount(groups.ravel(), weights)
    # Copies are counted once, and weighted rows get no local scale.
    if np.all(weights % 1 == 0) and weights.sum() <= max(2 * len(first), SAMPLE_ROWS):
        first = np.repeat(first, weights.astype(int))
        weights = np.ones(len(first))
    return X[first], Y[first], weights


def _dates_as_numbers(X: Any) -> tuple[Any, list[int]]:
    """Returns X with dates and durations in seconds, and the columns that had them."""
    if hasattr(X, "to_pandas"):  # An Arrow table or a Polars frame.
        in_seconds, columns = _dates_as_numbers(X.to_pandas())
        return in_seconds if columns else X, columns
    if hasattr(X, "iloc") and X.ndim == 2:
        found = {n: _as_times(X.iloc[:, n]) for n in range(X.shape[1])}
        times = {n: values for n, values in found.items() if values is not None}
        X = X.copy() if times else X
        for column, values in times.items():
            X.isetitem(column, _seconds(values))
        return X, list(times)
    if isinstance(X, np.ndarray) and X.dtype.kind in "Mm" and X.ndim == 2:
        return _seconds(X), list(range(X.shape[1]))
    return X, []


def _as_times(column: "pd.Series") -> NumpyArray | None:
    """Returns a column of dates or durations in NumPy's types, whatever holds them. Else None."""
    import pandas as pd

    kind = column.dtype.kind
    if kind == "O":
        kind = _KINDS_OF_OBJECTS.get(pd.api.types.infer_dtype(column), kind)
    if kind not in "Mm":
        return None
    if not isinstance(column.values, np.ndarray):
        column = column.astype(object).where(column.notna(), None)
    times = pd.to_datetime(column, utc=True) if kind == "M" else pd.to_timedelta(column)
    return np.asarray(times.values)


def _seconds(values: NumpyArray) -> NumpyArray:
    if values.dtype.kind == "M":
        values = values - np.datetime64("1970-01-01")
    return np.asarray(values / np.timedelta64(1, "s"))

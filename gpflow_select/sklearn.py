"""A scikit-learn regressor. This module alone needs scikit-learn."""

from typing import Any

import gpflow
import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.preprocessing import StandardScaler
from sklearn.utils.validation import check_is_fitted, validate_data

from .families.hilbert import HilbertSpace
from .selector import Selector

__all__ = ["SelectedGPRegressor"]


class SelectedGPRegressor(RegressorMixin, BaseEstimator):
    """
    Gaussian process regression on selected basis functions, on standardised inputs and targets.

    :param family: `HilbertSpace()` by default. Any `bounds` are in standardised units.
    :param kernel: A GPflow kernel on the standardised columns, which is copied. By default Matérn
        5/2 with a lengthscale for each input, or for `SphericalHarmonics` an arc-cosine of order 1.

    After `fit`, `model_` is the GPflow model, or None if X or y was constant.
    """

    def __init__(
        self,
        num_inducing: int = 64,
        *,
        family: Any = None,
        criterion: Any = "evidence",
        kernel: Any = None,
    ) -> None:
        self.num_inducing = num_inducing
        self.family = family
        self.criterion = criterion
        self.kernel = kernel

    def fit(self, X: Any, y: Any) -> "SelectedGPRegressor":
        family = HilbertSpace() if self.family is None else self.family
        selector = Selector(family, self.num_inducing, self.criterion)
        X, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True, multi_output=True)
        Y = np.asarray(y, dtype=np.float64).reshape(len(y), -1)
        x_scaler, y_scaler = StandardScaler().fit(X), StandardScaler().fit(Y)

        # A fold of a cross-validation can make any column constant.
        varying = np.flatnonzero(np.ptp(x_scaler.transform(X), axis=0) > 0)
        model = None
        if len(varying) and np.ptp(Y, axis=0).any():
            if self.kernel is None:
                kernel = family._default_kernel(varying.tolist())
            else:
                kernel = gpflow.utilities.deepcopy(self.kernel)
            model = selector.fit((x_scaler.transform(X), y_scaler.transform(Y)), kernel)
        self.model_, self._scalers, self._is_flat = model, (x_scaler, y_scaler), y.ndim == 1
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The mean of y and, with `return_std`, its standard deviation with the noise included."""
        check_is_fitted(self)
        x_scaler, y_scaler = self._scalers
        X = x_scaler.transform(validate_data(self, X, dtype=np.float64, reset=False))
        if self.model_ is None:
            mean = np.zeros((len(X), len(y_scaler.mean_)))
            variance = mean + (y_scaler.var_ > 0)
        else:
            mean, variance = map(np.asarray, self.model_.predict_y(X))
        mean, std = y_scaler.inverse_transform(mean), np.sqrt(variance) * y_scaler.scale_
        if self._is_flat:
            mean, std = mean[:, 0], std[:, 0]
        return (mean, std) if return_std else mean

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

"""This module fits gpfy's phase truncation as `Selector.fit` fits, for a fair comparison."""

import functools
import importlib.util
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import scipy.optimize
import scipy.stats
from gpflow.kernels import ArcCosine
from numpy.typing import ArrayLike

from ..core.spherical.block import is_zero_shell, shell_size
from ..core.spherical.gpfy_tables import INSTALL_GPFY
from ..data.checking import as_matrix, as_rows, in_order
from ..data.rows import Columns
from ..kernel_rules import matrices
from ..kernel_rules.terms import active_columns, terms_of
from ..model.noise import gaussian_noise
from ..training.optimizer import MAX_ITERATIONS, minimize, require_finite, warn_unless_converged
from ..utilities.arrays import NumpyArray
from ..utilities.checks import positive_integer, require_memory
from ..utilities.copying import independent_copy
from ..utilities.parameters import NumpyReader
from ..utilities.saving import stored


@stored
@dataclass(frozen=True)
class PhaseTruncationFit:
    """This is the result of `fit_phase_truncation`. It predicts like a GPflow model, in NumPy."""

    kernel: ArcCosine
    noise_variance: float
    num_inducing: int
    phase_truncation: int
    max_degree: int
    elbo: float
    optimizer_result: scipy.optimize.OptimizeResult = field(repr=False)
    _predict: Callable[..., tuple[NumpyArray, NumpyArray]] = field(repr=False)
    _num_columns: int = field(repr=False)
    _columns: Columns | None = field(default=None, repr=False)

    def predict_f(self, Xnew: ArrayLike, full_cov: bool = False) -> tuple[NumpyArray, NumpyArray]:
        """Returns the mean [N, P], and the variance [N, P] or the covariance [P, N, N]."""
        Xnew = as_matrix(
            "Xnew", in_order(Xnew, self._columns.labels[0] if self._columns else None, "Xnew")
        )
        if Xnew.shape[1] != self._num_columns:
            raise ValueError(
                f"Xnew has {Xnew.shape[1]} column(s), but the model was trained on "
                f"{self._num_columns}. Pass the same columns."
            )
        inputs = Xnew[:, active_columns(self.kernel, self._num_columns)]
        if full_cov:
            require_memory(8 * len(Xnew) ** 2, "This full covariance", "Predict at fewer rows.")
            K = matrices.matrix(NumpyReader(), terms_of(self.kernel), Xnew)
            mean, covariance = self._predict(inputs, K)
            return mean, np.broadcast_to(covariance, (mean.shape[1], *covariance.shape))
        mean, variance = self._predict(inputs)
        return mean, np.broadcast_to(variance[:, None], mean.shape)

    def predict_y(self, Xnew: ArrayLike) -> tuple[NumpyArray, NumpyArray]:
        mean, variance = self.predict_f(Xnew)
        return mean, variance + self.noise_variance

    def predict_log_density(self, data: tuple[ArrayLike, ArrayLike]) -> NumpyArray:
        mean, variance = self.predict_y(data[0])
        Y = as_rows(data, like=self._columns or Columns((self._num_columns, mean.shape[1])))[0].Y
        return np.asarray(scipy.stats.norm.logpdf(Y, mean, np.sqrt(variance)).sum(axis=1))


def fit_phase_truncation(
    data: object,
    kernel: ArcCosine,
    num_inducing: int,
    *,
    noise_variance: float = 0.1,
    max_degree: int | None = None,
    max_iterations: int = MAX_ITERATIONS,
    seed: int = 0,
) -> PhaseTruncationFit:
    """
    Fits gpfy's `SphericalHarmonics(phase_truncation=m)` by L-BFGS-B on the collapsed bound.

    The phases, the noise and the kernel's trainable parameters are trained together, from the
    kernel's values. `kernel` is left unchanged. It needs the `gpfy` extra and imports JAX, which
    gpfy switches to 64 bits.

    The result has `predict_f`, `predict_y`, `predict_log_density`, `kernel`, `noise_variance`,
    `num_inducing`, `phase_truncation`, `max_degree`, `elbo` and `optimizer_result`.

    :param num_inducing: The budget. m is chosen to come nearest to it.
    :param max_degree: The last shell. By default the first from degree 4 that has a non-zero
        eigenvalue and makes the budget reachable.
    :param seed: Of the phases' random start.
    """
    if importlib.util.find_spec("gpfy") is None:
        raise ImportError(f"Phase truncation needs gpfy. {INSTALL_GPFY}")
    from .phase_objective import PhaseObjective

    if type(kernel) is not ArcCosine:
        raise TypeError(
            f"Phase truncation does not support the kernel {type(kernel).__name__}. Use "
            "gpflow.kernels.ArcCosine."
        )
    (X, Y, weights, _), given_columns = as_rows(data)
    if np.any(weights != 1):
        raise ValueError("Phase truncation does not take weights. Pass (X, Y).")
    columns = active_columns(kernel, X.shape[1])
    if len(columns) < 2 or len(X) == 0:
        raise ValueError("gpfy's harmonics need at least two inputs and one row. Pass more data.")
    if any(parameter.prior is not None for parameter in kernel.trainable_parameters):
        raise ValueError("Phase truncation does not support priors. Remove them from the kernel.")
    sizes = _shell_sizes(
        len(columns) + 1, kernel.order, positive_integer("num_inducing", num_inducing), max_degree
    )
    totals = np.minimum(sizes, np.arange(1, num_inducing + 1)[:, None]).sum(axis=1)
    phases = 1 + int(np.argmin(np.abs(totals - num_inducing)))

    kernel = independent_copy(kernel)
    likelihood = gaussian_noise(noise_variance, "Try 0.1, on standardised targets.")
    objective = PhaseObjective(X[:, columns], Y, kernel, likelihood, len(sizes), phases, seed)
    result = minimize(
        objective, objective.start, positive_integer("max_iterations", max_iterations)
    )
    require_finite(result)
    warn_unless_converged(result, Y.size)
    objective.coordinates.assign(result.x[: objective.coordinates.size])
    return PhaseTruncationFit(
        kernel=kernel,
        noise_variance=float(np.asarray(likelihood.variance)),
        num_inducing=int(totals[phases - 1]),
        phase_truncation=phases,
        max_degree=len(sizes) - 1,
        elbo=-float(result.fun),
        optimizer_result=result,
        _predict=functools.partial(objective.predict, objective.inner_point(result.x)),
        _num_columns=X.shape[1],
        _columns=given_columns,
    )


def _shell_sizes(dimension: int, order: int, budget: int, max_degree: int | None) -> list[int]:
    """
    Returns the size of each shell up to `max_degree`, or up to the first that holds the budget.
    """
    last = 4 if max_degree is None else positive_integer("max_degree", max_degree)
    while True:
        sizes = [shell_size(dimension, degree) for degree in range(last + 1)]
        if max_degree is not None or (sum(sizes) >= budget and not is_zero_shell(order, last)):
            return sizes
        last += 1

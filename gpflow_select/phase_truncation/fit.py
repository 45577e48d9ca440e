"""Phase truncation by gpfy, fitted as `Selector.fit` fits, for a fair comparison."""

import functools
import importlib.util
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import cast

import numpy as np
import scipy.optimize
import scipy.stats
from gpflow.functions import Zero
from gpflow.kernels import Kernel
from gpflow.likelihoods import Gaussian
from numpy.typing import ArrayLike

from ..data.checking import as_matrix, as_rows, in_order
from ..data.rows import Columns, Summary
from ..features.inducing_variables import base_kernel
from ..features.spherical.gpfy_tables import INSTALL_GPFY
from ..fitting.swapping import has_default_values
from ..kernels import matrices
from ..kernels.funk_hecke import shell_size
from ..kernels.spheres import Sphere, sphere_of
from ..kernels.terms import active_columns, terms_of
from ..sgpr.noise import NOISE_VARIANCE, gaussian_noise, with_floor_for
from ..sgpr.parts import ModelParts
from ..training.fitting import SETTLED, coordinates_of
from ..training.optimizer import MAX_ITERATIONS, minimize, require_finite, warn_unless_converged
from ..training.starts import start_at_scale
from ..utilities.arrays import NumpyArray
from ..utilities.checks import positive_integer, require_memory
from ..utilities.copying import independent_copy
from ..utilities.parameters import NumpyReader, frozen, leaves
from ..utilities.saving import stored


@stored
@dataclass(frozen=True)
class PhaseTruncationFit:
    """The result of `fit_phase_truncation`. It predicts like a GPflow model, in NumPy."""

    kernel: Kernel
    noise_variance: float
    num_inducing: int
    phase_truncation: int
    max_degree: int
    elbo: float
    optimizer_result: scipy.optimize.OptimizeResult = field(repr=False)
    _predict: Callable[..., tuple[NumpyArray, NumpyArray]] = field(repr=False)
    _num_columns: int = field(repr=False)
    _columns: Columns | None = field(default=None, repr=False)

    @property
    def num_live(self) -> int:
        """How many of the `num_inducing` functions are of a degree that has some weight."""
        dimension = len(active_columns(self.kernel, self._num_columns)) + 1
        degrees = self._sphere.live_degrees(dimension, self.max_degree)
        return sum(min(shell_size(dimension, each), self.phase_truncation) for each in degrees)

    @property
    def _sphere(self) -> Sphere:
        return cast(Sphere, sphere_of(self.kernel))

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
        inputs = self._sphere.lifted(Xnew[:, active_columns(self.kernel, self._num_columns)]).T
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
    kernel: Kernel,
    num_inducing: int,
    *,
    noise_variance: float = NOISE_VARIANCE,
    max_degree: int | None = None,
    max_iterations: int = MAX_ITERATIONS,
    seed: int = 0,
) -> PhaseTruncationFit:
    """
    Fits gpfy's `SphericalHarmonics(phase_truncation=m)` by L-BFGS-B on the collapsed bound.

    The phases, the noise and the kernel's trainable parameters are trained together, with the
    stopping rule and the floor on the noise that selected phases have. Like those they start at the
    scale of the data, except for a `noise_variance` or kernel values that you have set. `kernel` is
    any that `SphericalHarmonics` takes, without added terms, and is left unchanged. It needs the
    `gpfy` extra and imports JAX, which gpfy switches to 64 bits.

    The result has `predict_f`, `predict_y`, `predict_log_density`, `kernel`, `noise_variance`,
    `num_inducing`, `num_live`, `phase_truncation`, `max_degree`, `elbo` and `optimizer_result`.

    :param num_inducing: The budget. m is chosen to come nearest to it. It counts functions whose
        degree has no weight, and `num_live` does not. Give a `Selector` that many to compare.
    :param max_degree: The last shell. By default the first from degree 4 that has a non-zero
        eigenvalue and makes the budget reachable.
    :param seed: Of the phases' random start.
    """
    if importlib.util.find_spec("gpfy") is None:
        raise ImportError(f"Phase truncation needs gpfy. {INSTALL_GPFY}")
    from .objective import PhaseObjective

    kernel = independent_copy(base_kernel(kernel))
    sphere = sphere_of(kernel)
    if sphere is None:
        raise TypeError(
            f"Phase truncation does not support the kernel {type(kernel).__name__}. Use "
            "gpflow.kernels.ArcCosine, or a zonal kernel such as gpflow_select.NTK."
        )
    rows, given_columns = as_rows(data)
    X, Y, weights, _ = rows
    if np.any(weights != 1):
        raise ValueError("Phase truncation does not take weights. Pass (X, Y).")
    columns = active_columns(kernel, X.shape[1])
    if len(columns) < 2 or len(X) == 0:
        raise ValueError("gpfy's harmonics need at least two inputs and one row. Pass more data.")
    if any(parameter.prior is not None for parameter in kernel.trainable_parameters):
        raise ValueError("Phase truncation does not support priors. Remove them from the kernel.")
    sizes = _shell_sizes(
        sphere, len(columns) + 1, positive_integer("num_inducing", num_inducing), max_degree
    )
    totals = np.minimum(sizes, np.arange(1, num_inducing + 1)[:, None]).sum(axis=1)
    phases = 1 + int(np.argmin(np.abs(totals - num_inducing)))

    likelihood = _started(kernel, noise_variance, Summary.of(rows))
    lifted = sphere.lifted(X[:, columns]).T
    objective = PhaseObjective(lifted, Y, sphere, likelihood, len(sizes), phases, seed)
    iterations = positive_integer("max_iterations", max_iterations)
    result = minimize(objective, objective.start, iterations, enough=SETTLED * Y.size)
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


def _started(kernel: Kernel, noise_variance: float, summary: Summary) -> Gaussian:
    """Starts what the user has not set at the scale of the data, and returns the likelihood."""
    likelihood = gaussian_noise(noise_variance, "Try 0.1, on standardised targets.")
    likelihood = with_floor_for(likelihood, summary)
    given = [] if has_default_values(kernel) else leaves(kernel)
    given += [] if noise_variance is NOISE_VARIANCE else leaves(likelihood)
    parts = ModelParts(kernel, likelihood, Zero())
    with frozen(given):
        start_at_scale(coordinates_of(parts, summary), parts, summary.inputs, summary.sample)
    return likelihood


def _shell_sizes(sphere: Sphere, dimension: int, budget: int, max_degree: int | None) -> list[int]:
    """Returns the size of each shell up to `max_degree`, or the first that holds the budget."""
    if max_degree is None:
        live = sphere.live_degrees(dimension, budget + 6)
        # The shells up to a degree have as many harmonics as one shell has in one more coordinate.
        enough = (each for each in live if each >= 4 and shell_size(dimension + 1, each) >= budget)
        last = next(enough, live[-1])
    else:
        last = positive_integer("max_degree", max_degree)
    return [shell_size(dimension, degree) for degree in range(last + 1)]

"""
L-BFGS-B that survives a failed step, alone or inside GPflow's optimiser.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import gpflow
import numpy as np
import scipy.optimize
import tensorflow as tf
from scipy.optimize import OptimizeResult

from ..utilities.arrays import NumpyArray
from ..utilities.checks import warn
from ..utilities.progress import Tick
from ..utilities.threads import single_threaded_blas
from .coordinates import Coordinates

LossAndGradient: TypeAlias = Callable[[NumpyArray], tuple[float, NumpyArray]]

MAX_ITERATIONS = 1000
"""Only a safeguard, since fits take tens of iterations."""

_MOST_AXES = 250
"""Curvature is carried over for at most this many coordinates, since it costs their cube."""
NOT_FINITE = (
    "The loss is not finite at any start. Standardise X and Y, and check the values of frozen "
    "parameters and the support of priors."
)


def numerically(evaluate: LossAndGradient, coordinates: Coordinates) -> LossAndGradient:
    """Returns `evaluate`, made to give NaN in silence wherever its algebra breaks down."""

    def guarded(point: NumpyArray) -> tuple[float, NumpyArray]:
        if coordinates.is_representable(point):
            try:
                with np.errstate(all="ignore"):
                    return evaluate(point)
            except np.linalg.LinAlgError:
                pass
        return np.nan, point

    return guarded


def in_coordinates(evaluate: LossAndGradient, coordinates: Coordinates) -> LossAndGradient:
    """Returns a loss in the coordinates, given one in the variables themselves."""

    def pulled(point: NumpyArray) -> tuple[float, NumpyArray]:
        loss, gradient = evaluate(coordinates.unconstrained(point))
        return float(loss), coordinates.pull(point, gradient)

    return numerically(pulled, coordinates)


class _Evaluation(NamedTuple):
    loss: float
    point: NumpyArray
    gradient: NumpyArray


class _BackingOff:
    """
    A loss that reports a point where it fails as the far side of a valley.

    L-BFGS-B gives up on NaN or infinity. A finite loss above the best one, sloping up away from
    it, makes the line search shorten the step instead.
    """

    def __init__(self, evaluate: LossAndGradient) -> None:
        self._evaluate = evaluate
        self._best: _Evaluation | None = None
        self._best_at_last_failure = np.inf

    def __call__(self, point: NumpyArray) -> tuple[float, NumpyArray]:
        try:
            loss, gradient = self._evaluate(point)
        except tf.errors.InvalidArgumentError:
            if self._best is None:
                raise
            loss = np.nan
            gradient = point
        if np.isfinite(loss) and np.isfinite(gradient).all():
            if self._best is None or loss < self._best.loss:
                self._best = _Evaluation(loss, point.copy(), gradient)
            return loss, gradient
        if self._best is None:
            return np.inf, np.zeros_like(point)
        self._best_at_last_failure = self._best.loss
        step = point - self._best.point
        rise = abs(self._best.gradient @ step) + 1.0
        return self._best.loss + rise, 3 * rise * step / max(step @ step, 1e-300)

    def corrected(self, result: OptimizeResult) -> OptimizeResult:
        """
        Returns SciPy's result with the best true point in it.

        SciPy reports its last value, which may be a made-up one, and takes the ever shorter steps
        towards a failing point for convergence.
        """
        if self._best is None:
            return result
        result.update(fun=self._best.loss, x=self._best.point, jac=self._best.gradient)
        is_stuck = np.isclose(self._best_at_last_failure, result.fun, rtol=1e-8, atol=1e-8)
        if result.success and is_stuck:
            result.update(success=False, status=2, message="The loss is not finite a step further.")
        return result


def minimize(
    evaluate: LossAndGradient,
    start: NumpyArray,
    max_iterations: int,
    *,
    bounds: NumpyArray | None = None,
    enough: float = 0.0,
    tick: Tick = lambda: None,
    **options: float,
) -> OptimizeResult:
    """
    Returns the result of L-BFGS-B from `start`, with SciPy's `options`.

    :param enough: It has converged once three iterations together gain less than this.
    """
    if len(start) == 0 or max_iterations == 0:
        loss, gradient = evaluate(start)
        return OptimizeResult(
            x=start, fun=loss, jac=gradient, nit=0, nfev=1, success=True, message="Nothing to do."
        )
    guarded = _BackingOff(evaluate)
    losses: list[float] = []

    def has_converged() -> bool:
        return len(losses) > 3 and losses[-4] - losses[-1] < enough

    def callback(intermediate_result: OptimizeResult) -> None:
        tick()
        losses.append(intermediate_result.fun)
        if has_converged():
            raise StopIteration

    result = scipy.optimize.minimize(
        guarded,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds if bounds is not None and np.isfinite(bounds).any() else None,
        callback=callback,
        options={"maxiter": max_iterations, **options},
    )
    if has_converged():
        result.update(success=True, status=0, message="The loss has stopped falling.")
    return guarded.corrected(result)


def train(
    closure: Callable[[], tf.Tensor],
    coordinates: Coordinates,
    max_iterations: int,
    optimizer: gpflow.optimizers.Scipy | None = None,
    axes: NumpyArray | None = None,
    **settings: Any,
) -> OptimizeResult:
    """
    Trains the parameters by GPflow's Scipy optimiser, with `minimize` as SciPy's method.

    :param optimizer: One that has met this closure and these variables does not trace them again.
    :param axes: The `axes` of the result of a run on a like loss, whose curvature they carry over.
    """
    if coordinates.size == 0:
        return minimize(lambda point: (float(closure()), point), coordinates.start, 0)

    def method(
        loss: Callable[[NumpyArray], float],
        _: NumpyArray,
        jac: Callable[[NumpyArray], NumpyArray],
        **__: object,
    ) -> OptimizeResult:
        evaluate = in_coordinates(lambda values: (loss(values), jac(values)), coordinates)
        start = coordinates.present()
        bounds = coordinates.bounds
        result = _along(axes, evaluate, start, max_iterations, bounds, settings)
        result.x = coordinates.unconstrained(result.x)
        return result

    with single_threaded_blas():  # Its idle threads would spin against TensorFlow's.
        return (optimizer or gpflow.optimizers.Scipy()).minimize(
            closure,
            coordinates.variables,
            method=method,  # type: ignore[arg-type]
            allow_unused_variables=True,
            tf_fun_args={"autograph": False},
        )


def _along(
    axes: NumpyArray | None,
    evaluate: LossAndGradient,
    start: NumpyArray,
    max_iterations: int,
    bounds: NumpyArray,
    settings: dict[str, Any],
) -> OptimizeResult:
    """
    Returns the result of `minimize` in steps along these axes, with better ones as its `axes`.

    Along those the loss curves about equally. L-BFGS-B takes tens of evaluations to learn that, and
    would forget it between runs. Bounds hold only along the coordinates' own axes.
    """
    if np.isfinite(bounds).any() or len(start) > _MOST_AXES:
        return minimize(evaluate, start, max_iterations, bounds=bounds, **settings)
    frame = np.eye(len(start)) if axes is None else axes

    def in_frame(steps: NumpyArray) -> tuple[float, NumpyArray]:
        loss, gradient = evaluate(start + frame @ steps)
        return loss, gradient @ frame

    result = minimize(in_frame, 0 * start, max_iterations, **settings)
    result.x = start + frame @ result.x
    result.jac = np.linalg.solve(frame.T, result.jac)
    result.axes = frame @ _root_of_inverse_hessian(result)
    return result


def _root_of_inverse_hessian(result: OptimizeResult) -> NumpyArray:
    """Returns a square root of L-BFGS's estimate, from the scale that its last step used."""
    estimate = result.pop("hess_inv", None)
    if estimate is None or len(estimate.sk) == 0:
        return np.eye(len(result.x))
    steps = estimate.sk
    changes = estimate.yk
    scale = np.vdot(steps[-1], changes[-1]) / np.vdot(changes[-1], changes[-1])
    inverse = scale * scipy.optimize.LbfgsInvHessProduct(steps, scale * changes).todense()
    values, vectors = np.linalg.eigh(inverse)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 1e-8 * values.max())))


def require_finite(result: OptimizeResult) -> None:
    """Raises if the optimiser found no finite loss."""
    if not np.isfinite(result.fun):
        raise ValueError(NOT_FINITE)


def warn_unless_converged(result: OptimizeResult, num_targets: float) -> None:
    """Warns if the optimiser ran out of iterations, or stalled on a steep slope."""
    if result.success:
        return
    if result.get("status") == 1:
        warn(f"The fit did not converge in {result.nit} iterations. Raise max_iterations.")
    # A line search that runs into round-off at the optimum reports failure too.
    elif np.abs(result.jac).max() >= 1e-2 * num_targets:
        warn(
            f"The fit did not converge: after {result.nit} iterations no step lowered the loss, "
            "and more would not help. Round-off does this when the noise is tiny beside the "
            "kernel's variance. Standardise X and Y, or raise the likelihood's "
            "variance_lower_bound."
        )

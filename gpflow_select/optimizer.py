"""GPflow's Scipy optimiser, made to survive a failed step."""

from collections.abc import Callable
from typing import Any, TypeAlias

import gpflow
import numpy as np
import tensorflow as tf
from scipy.optimize import OptimizeResult

from .backend import NumpyArray
from .inputs import warn
from .threads import single_threaded_blas

LossAndGradient: TypeAlias = Callable[[NumpyArray], tuple[float, NumpyArray]]

MAX_ITERATIONS = 1000


def backing_off(evaluate: LossAndGradient) -> LossAndGradient:
    """
    Reports a point where `evaluate` fails as the far side of a valley.

    L-BFGS-B gives up on NaN or infinity. A finite loss above the best one, sloping up away from
    it, makes the line search shorten the step instead.
    """
    best: tuple[float, NumpyArray, NumpyArray] | None = None

    def guarded(point: NumpyArray) -> tuple[float, NumpyArray]:
        nonlocal best
        try:
            loss, gradient = evaluate(point)
        except tf.errors.InvalidArgumentError:
            if best is None:
                raise
            loss, gradient = np.nan, point
        if np.isfinite(loss) and np.isfinite(gradient).all():
            if best is None or loss < best[0]:
                best = loss, point.copy(), gradient
            return loss, gradient
        if best is None:
            return np.inf, np.zeros_like(point)
        step = point - best[1]
        rise = abs(best[2] @ step) + 1.0
        return best[0] + rise, 3 * rise * step / max(step @ step, 1e-300)

    return guarded


class _Scipy(gpflow.optimizers.Scipy):
    """Takes a loss that is compiled already: tracing it again would cost more than the fit."""

    def eval_func(self, closure: Any, *args: Any, **kwargs: Any) -> LossAndGradient:
        return backing_off(closure)


def minimize(
    evaluate: LossAndGradient,
    start: NumpyArray,
    max_iterations: int,
    on_step: Callable[[], Any] = lambda: None,
    **options: Any,
) -> OptimizeResult:
    """Runs L-BFGS-B, unbounded: with bounds its first step often lands on pure noise."""
    if len(start) == 0:
        loss = evaluate(start)[0]
        return OptimizeResult(
            x=start, fun=loss, jac=start, nit=0, nfev=1, success=True, message="Nothing to train."
        )
    with single_threaded_blas():  # Its idle threads would spin against TensorFlow's.
        return _Scipy().minimize(
            evaluate,  # type: ignore[arg-type]
            [tf.Variable(start, dtype=tf.float64)],
            callback=lambda _: on_step(),
            options={"maxiter": max_iterations, **options},
        )


def require_finite(result: OptimizeResult) -> None:
    if not np.isfinite(result.fun):
        raise ValueError(
            "The loss is not finite at the starting values. Standardise X and Y, or start the "
            "kernel and the noise at the scale of the data."
        )


def warn_unless_converged(result: OptimizeResult, num_targets: int) -> None:
    # A line search that runs into round-off at the optimum reports failure too.
    stalled_at_optimum = result.get("status") == 2 and np.abs(result.jac).max() < 1e-2 * num_targets
    if not (result.success or stalled_at_optimum):
        warn(
            f"The fit did not converge in {result.nit} iterations ({result.message}). "
            "Raise max_iterations, or standardise X and Y."
        )

"""The collapsed bound on gpfy's own features. No other module imports JAX."""

import functools
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from gpflow.likelihoods import Gaussian
from gpfy.spherical_harmonics import SphericalHarmonics
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular

from ..kernels.spheres import Sphere
from ..training.coordinates import Coordinates, NeedsOnePoint
from ..utilities.arrays import NumpyArray
from ..utilities.internals import trainable_phases
from ..utilities.parameters import ParameterReader
from ..utilities.saving import stored, upgrade

_STEP = 1e-5
"""The cube root of the round-off, which is best for a central difference."""

Values: TypeAlias = dict[str, jax.Array]
"""The phases of each shell and the logarithm of each parameter, by name."""


@stored
@dataclass(frozen=True)
class PhaseLayout:
    """What a compiled function depends on. Fits with equal layouts share one."""

    harmonics: SphericalHarmonics
    num_inputs: int
    order: int
    noise_floor: float
    state: Any = field(compare=False)
    """gpfy's own. JAX cannot compare its constants, which follow from the other fields."""
    live_degrees: tuple[int, ...] = ()
    """Those that have some weight."""


@stored
class PhaseObjective:
    """
    The loss and its gradient in one vector: the parameters' coordinates, then the phases.
    """

    def __init__(
        self,
        lifted: NumpyArray,
        Y: NumpyArray,
        sphere: Sphere,
        likelihood: Gaussian,
        num_shells: int,
        phases: int,
        seed: int,
    ) -> None:
        """
        Makes the loss at the present values.

        :param lifted: The sphere's `lifted` inputs, as [N, dimension].
        """
        num_inputs = lifted.shape[1] - 1
        harmonics = SphericalHarmonics(num_shells, phase_truncation=phases)
        try:
            state = harmonics.init(jax.random.PRNGKey(seed), num_inputs)
        except ValueError as error:
            raise ValueError(
                f"gpfy's tables stop short of degree {num_shells - 1} for {num_inputs} inputs. "
                "Lower num_inducing or max_degree."
            ) from error
        live = tuple(sphere.live_degrees(num_inputs + 1, num_shells - 1))
        floor = likelihood.variance_lower_bound
        self._layout = PhaseLayout(harmonics, num_inputs, sphere.order, floor, state, live)
        self._sphere = sphere
        self._likelihood = likelihood
        self.coordinates = Coordinates([sphere.kernel, likelihood])
        logarithms = self._logarithms(self.coordinates.start)
        values = {name: each[0] for name, each in logarithms.items()}
        free = dict(values)
        # Phases in a zero shell cannot move the bound, so they are not the optimiser's burden.
        trainable = trainable_phases(state)
        for degree, (name, directions) in enumerate(phases_of(state).items()):
            values[name] = directions
            if trainable[name] and degree in live:
                free[name] = directions
        start, self._unpack = ravel_pytree(free)
        # The names of the phases sort first.
        self._num_phases = len(start) - sum(each.size for each in logarithms.values())
        self.start = np.r_[self.coordinates.start, start[: self._num_phases]]
        self._fixed = (values, lifted, Y)

    def __getstate__(self) -> dict[str, object]:
        """Returns only what prediction needs."""
        return {name: vars(self)[name] for name in ("_unpack", "_layout", "_fixed")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        upgrade(self)

    def _logarithms(self, points: NumpyArray) -> dict[str, NumpyArray]:
        """Returns the log of all that the bound needs of the parameters, at each of the points."""
        try:
            return self._logarithms_by(self.coordinates.at(points))
        except NeedsOnePoint:  # A shape of the user's reads the variables themselves.
            each = [self._logarithms(point) for point in points]
            return {name: np.concatenate([own[name] for own in each]) for name in each[0]}

    def _logarithms_by(self, read: ParameterReader) -> dict[str, NumpyArray]:
        layout = self._layout
        dimension = layout.num_inputs + 1
        noise = np.maximum(read(self._likelihood.variance) - layout.noise_floor, 1e-300)
        degrees = np.array(layout.live_degrees)
        return {
            "noise": np.log(noise),
            "peak": np.log(self._sphere.peak(read, dimension)),
            "scales": np.log(self._sphere.squared_scales(read, dimension)) + 0 * noise,
            "spectrum": np.maximum(self._sphere.log_eigenvalues(read, dimension, degrees), -600),
        }

    def inner_point(self, point: NumpyArray) -> NumpyArray:
        """Returns the phases and the logarithm of every parameter, as `predict` takes them."""
        logarithms = self._logarithms(point[: self.coordinates.size])
        return np.concatenate(
            [point[self.coordinates.size :], *(np.ravel(logarithms[n]) for n in sorted(logarithms))]
        )

    def __call__(self, point: NumpyArray) -> tuple[float, NumpyArray]:
        if not self.coordinates.is_representable(point[: self.coordinates.size]):
            return np.nan, point
        free = self._unpack(self.inner_point(point))
        loss, gradient = _loss_and_gradient(free, self._layout, *self._fixed)
        own = point[: self.coordinates.size]
        # The logarithms are cheap functions of the coordinates, and linear under stock transforms.
        steps = _STEP * np.eye(len(own))
        ahead, behind = (self._logarithms(own + sign * steps) for sign in (1, -1))
        in_own = sum((ahead[name] - behind[name]) @ np.asarray(gradient[name]) for name in ahead)
        in_all = np.concatenate([np.ravel(gradient[name]) for name in sorted(gradient)])
        return float(loss), np.r_[in_own / (2 * _STEP), in_all[: self._num_phases]]

    def predict(
        self, point: NumpyArray, Xnew: NumpyArray, K: NumpyArray | None = None
    ) -> tuple[NumpyArray, NumpyArray]:
        """Returns the mean at lifted rows, and the variance or, given their K, the covariance."""
        found = _predict(self._unpack(point), self._layout, *self._fixed, Xnew)
        mean, variance, features, solved = map(np.asarray, found)
        if K is None:
            return mean, variance
        covariance = K - features.T @ features + solved.T @ solved
        np.fill_diagonal(covariance, variance)
        return mean, covariance


def phases_of(state: Any) -> Values:
    """Returns each shell's directions, from gpfy's state."""
    return state.params["variational"]["inducing_features"]


def _whitened_features(
    values: Values, layout: PhaseLayout, X: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Returns kuu^(-½) Kuf, and the diagonal of K - Q."""
    harmonics = layout.harmonics
    order = layout.order
    state = layout.state
    phases = {name: values[name] for name in phases_of(state)}
    state = state.replace(params={"variational": {"inducing_features": phases}})
    lifted = X * jnp.exp(values["scales"] / 2)
    radius = jnp.linalg.norm(lifted, axis=1)
    features = harmonics.polynomial_expansion(state, lifted / radius[:, None])

    # The eigenvalues are ours. gpfy's leave ±1e-16 in the zero shells, whose root may be NaN.
    degrees = np.repeat(np.arange(len(phases)), [len(shell) for shell in phases.values()])
    live = np.flatnonzero(np.isin(degrees, layout.live_degrees))
    roots = jnp.exp(values["spectrum"] / 2)[np.searchsorted(layout.live_degrees, degrees[live])]
    growth = radius**order
    features = roots[:, None] * features[live] * growth
    # gpfy interpolates its polynomials, so Q can exceed K. The bound would then have no maximum.
    residual = jnp.exp(values["peak"]) * growth**2 - jnp.sum(features**2, axis=0)
    return features, jnp.maximum(residual, 0.0)


def _condition(
    values: Values, layout: PhaseLayout, X: jax.Array, Y: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Returns the loss, the Cholesky factor of the weights' precision, and their whitened mean."""
    features, residual = _whitened_features(values, layout, X)
    noise = layout.noise_floor + jnp.exp(jnp.squeeze(values["noise"]))
    factor = jnp.linalg.cholesky(jnp.eye(len(features)) + features @ features.T / noise)
    mean = solve_triangular(factor, features @ Y / noise, lower=True)
    per_output = (
        len(X) * jnp.log(2 * jnp.pi * noise)
        + 2 * jnp.sum(jnp.log(jnp.diag(factor)))
        + jnp.sum(residual) / noise
    )
    return (Y.shape[1] * per_output + jnp.sum(Y**2) / noise - jnp.sum(mean**2)) / 2, factor, mean


@functools.partial(jax.jit, static_argnums=1)
@jax.value_and_grad
def _loss_and_gradient(
    free: Values, layout: PhaseLayout, values: Values, X: jax.Array, Y: jax.Array
) -> jax.Array:
    return _condition(values | free, layout, X, Y)[0]


@functools.partial(jax.jit, static_argnums=1)
def _predict(
    free: Values, layout: PhaseLayout, values: Values, X: jax.Array, Y: jax.Array, Xnew: jax.Array
) -> tuple[jax.Array, ...]:
    _, factor, mean = _condition(values | free, layout, X, Y)
    features, residual = _whitened_features(values | free, layout, Xnew)
    solved = solve_triangular(factor, features, lower=True)
    return solved.T @ mean, residual + jnp.sum(solved**2, axis=0), features, solved

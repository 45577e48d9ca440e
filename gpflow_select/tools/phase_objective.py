"""This module has the collapsed bound on gpfy's own features. No other module imports JAX."""

import functools
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from gpflow.kernels import ArcCosine
from gpflow.likelihoods import Gaussian
from gpfy.spherical_harmonics import SphericalHarmonics
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular

from ..core.spherical.block import diagonal_value, is_zero_shell, log_eigenvalues
from ..training.coordinates import Coordinates
from ..utilities.arrays import NumpyArray
from ..utilities.parameters import Leaf, ParameterReader
from ..utilities.saving import stored

_STEP = 1e-5
"""This is the cube root of the round-off, which is best for a central difference."""

Values: TypeAlias = dict[str, jax.Array]
"""These are the phases of each shell and the logarithm of each parameter, by name."""


@stored
@dataclass(frozen=True)
class PhaseLayout:
    """This is what a compiled function depends on. Fits with equal layouts share one."""

    harmonics: SphericalHarmonics
    num_inputs: int
    order: int
    noise_floor: float
    state: Any = field(compare=False)
    """This is gpfy's own. JAX cannot compare its constants, which follow from the other fields."""


@stored
class PhaseObjective:
    """
    This is the loss and its gradient in one vector: the parameters' coordinates, then the phases.
    """

    def __init__(
        self,
        X: NumpyArray,
        Y: NumpyArray,
        kernel: ArcCosine,
        likelihood: Gaussian,
        num_shells: int,
        phases: int,
        seed: int,
    ) -> None:
        harmonics = SphericalHarmonics(num_shells, phase_truncation=phases)
        try:
            state = harmonics.init(jax.random.PRNGKey(seed), X.shape[1])
        except ValueError as error:
            raise ValueError(
                f"gpfy's tables stop short of degree {num_shells - 1} for {X.shape[1]} inputs. "
                "Lower num_inducing or max_degree."
            ) from error
        self._parameters: dict[str, Leaf] = {
            "variance": kernel.variance,
            "weights": kernel.weight_variances,
            "bias": kernel.bias_variance,
            "noise": likelihood.variance,
        }
        self._floors = {"noise": likelihood.variance_lower_bound}
        self.coordinates = Coordinates([kernel, likelihood])
        values = self._logarithms(self.coordinates.at(self.coordinates.start))
        free = dict(values)
        # Phases in a zero shell cannot move the bound, so they are not the optimiser's burden.
        trainable = state._trainables["variational"]["inducing_features"]
        for degree, (name, directions) in enumerate(_phases(state).items()):
            values[name] = directions
            if trainable[name] and not is_zero_shell(kernel.order, degree):
                free[name] = directions
        start, self._unpack = ravel_pytree(free)
        # The names of the phases sort first.
        self._num_phases = len(start) - sum(np.size(values[name]) for name in self._parameters)
        self.start = np.r_[self.coordinates.start, start[: self._num_phases]]
        self._layout = PhaseLayout(
            harmonics, X.shape[1], kernel.order, self._floors["noise"], state
        )
        self._fixed = (values, X, Y)

    def __getstate__(self) -> dict[str, object]:
        """Returns only what prediction needs."""
        return {name: vars(self)[name] for name in ("_unpack", "_layout", "_fixed")}

    def _logarithm(self, read: ParameterReader, name: str) -> NumpyArray:
        excess = read(self._parameters[name]) - self._floors.get(name, 0.0)
        return np.asarray(np.log(np.maximum(excess, 1e-300)))

    def _logarithms(self, read: ParameterReader) -> dict[str, NumpyArray]:
        return {
            name: self._logarithm(read, name).reshape(np.shape(each))
            for name, each in self._parameters.items()
        }

    def inner_point(self, point: NumpyArray) -> NumpyArray:
        """Returns the phases and the logarithm of every parameter, as `predict` takes them."""
        logarithms = self._logarithms(self.coordinates.at(point[: self.coordinates.size]))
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
        ahead, behind = (self.coordinates.at(own + sign * steps) for sign in (1, -1))
        in_own = sum(
            (self._logarithm(ahead, name) - self._logarithm(behind, name))
            @ np.ravel(gradient[name])
            for name in self._parameters
        )
        in_phases = ravel_pytree(gradient)[0][: self._num_phases]
        return float(loss), np.r_[in_own / (2 * _STEP), in_phases]

    def predict(
        self, point: NumpyArray, Xnew: NumpyArray, K: NumpyArray | None = None
    ) -> tuple[NumpyArray, NumpyArray]:
        """Returns the mean and the variance or, given the prior covariance K, the covariance."""
        found = _predict(self._unpack(point), self._layout, *self._fixed, Xnew)
        mean, variance, features, solved = map(np.asarray, found)
        if K is None:
            return mean, variance
        covariance = K - features.T @ features + solved.T @ solved
        np.fill_diagonal(covariance, variance)
        return mean, covariance


def _phases(state: Any) -> Values:
    return state.params["variational"]["inducing_features"]


def _whitened_features(
    values: Values, layout: PhaseLayout, X: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Returns kuu^(-½) Kuf, and the diagonal of K - Q."""
    harmonics = layout.harmonics
    order = layout.order
    state = layout.state
    phases = {name: values[name] for name in _phases(state)}
    state = state.replace(params={"variational": {"inducing_features": phases}})
    bias = jnp.full((len(X), 1), jnp.exp(values["bias"] / 2))
    lifted = jnp.concatenate([X * jnp.exp(values["weights"] / 2), bias], axis=1)
    radius = jnp.linalg.norm(lifted, axis=1)
    features = harmonics.polynomial_expansion(state, lifted / radius[:, None])

    # gpfy's quadrature leaves ±1e-16 in the zero shells, and the root of that may be NaN.
    degrees = np.repeat(np.arange(len(phases)), [len(shell) for shell in phases.values()])
    live = np.flatnonzero(~is_zero_shell(order, degrees))
    roots = np.exp(log_eigenvalues(order, lifted.shape[1], degrees[live]) / 2)
    scale = jnp.exp(values["variance"] / 2) * radius**order
    features = roots[:, None] * features[live] * scale
    return features, diagonal_value(order) * scale**2 - jnp.sum(features**2, axis=0)


def _condition(
    values: Values, layout: PhaseLayout, X: jax.Array, Y: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Returns the loss, the Cholesky factor of the weights' precision, and their whitened mean."""
    features, residual = _whitened_features(values, layout, X)
    noise = layout.noise_floor + jnp.exp(values["noise"])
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

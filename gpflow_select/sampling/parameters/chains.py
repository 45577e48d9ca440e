"""
Chains of Hamiltonian Monte Carlo, in coordinates that the curvature at the mode has whitened.

There a quarter of an orbit takes the time π/2, and gives an independent draw. So each trajectory
lasts about that long, with a random spread. NUTS finds such lengths too, at four times the cost.
"""

import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.stats
import tensorflow as tf
import tensorflow_probability as tfp

from ...utilities.arrays import NumpyArray, double
from .target import Target

WARM_UP = 100
"""Each chain takes this many steps to tune its step size. Whitening has done the rest."""

_STEPS_A_CALL = 25
"""A progress bar moves, and Ctrl-C is heard, after this many steps."""

_ACCEPTANCE = 0.85
_MOST_LEAPS = 128

_SPREAD = 0.4
"""That of the log of a trajectory's duration."""

_DIVERGED = 1000
"""A trajectory has diverged if its energy is off by this much, as in Stan."""


class Chains(NamedTuple):
    """The draws of some chains."""

    points: NumpyArray
    """[chains, draws, size]."""
    num_divergences: int


def run_chains(
    target: Target,
    num_chains: int,
    num_draws: int,
    rng: np.random.Generator,
    advance: Callable[[int], object],
) -> Chains:
    """Returns `num_draws` from each chain. They start further apart than the posterior spreads."""
    mode, axes = target.normal_approximation()

    def log_density(state: tf.Tensor) -> tf.Tensor:
        """Returns the tangent plane at the state, since no tape can see through assignments."""
        point = mode + tf.linalg.matvec(axes, state)
        fixed = tf.stop_gradient(point)
        value, gradient = map(tf.stop_gradient, target.with_gradient(fixed))
        return value + tf.reduce_sum(gradient * (point - fixed))

    hmc = tfp.mcmc.HamiltonianMonteCarlo(
        log_density, double(0.5), 1, store_parameters_in_results=True
    )
    kernel = tfp.mcmc.DualAveragingStepSizeAdaptation(hmc, WARM_UP - 1, double(_ACCEPTANCE))

    def step(last: tuple[Any, ...], given: tuple[tf.Tensor, tf.Tensor]) -> tuple[Any, ...]:
        (state, _, results), (seed, duration) = last, given
        inner = results.inner_results
        leaps = tf.round(duration / inner.accepted_results.step_size)
        leaps = tf.cast(tf.clip_by_value(leaps, 1, _MOST_LEAPS), tf.int32)
        inner = inner._replace(
            accepted_results=inner.accepted_results._replace(num_leapfrog_steps=leaps)
        )
        state, results = kernel.one_step(state, results._replace(inner_results=inner), seed)
        return state, ~(results.inner_results.log_accept_ratio > -_DIVERGED), results

    @tf.function(autograph=False)
    def run(state: tf.Tensor, results: Any, seeds: tf.Tensor, durations: tf.Tensor) -> Any:
        first = state, tf.constant(False), results
        states, flags, every = tf.scan(step, (seeds, durations), first, parallel_iterations=1)
        return states, flags, tf.nest.map_structure(lambda each: each[-1], every)

    chains, num_divergences = [], 0
    for _ in range(num_chains):
        state = 2 * rng.normal(size=len(mode))
        while not np.isfinite(target.with_gradient(mode + axes @ state)[0]):
            state /= 2
        state = double(state)
        results = tf.nest.map_structure(tf.convert_to_tensor, kernel.bootstrap_results(state))
        states, has_diverged = [], []
        for _ in range(-(-(WARM_UP + num_draws) // _STEPS_A_CALL)):
            seeds = tf.constant(rng.integers(2**31, size=(_STEPS_A_CALL, 2)), tf.int32)
            durations = np.pi / 2 * rng.lognormal(0, _SPREAD, _STEPS_A_CALL)
            own, flags, results = run(state, results, seeds, tf.constant(durations))
            state = own[-1]
            states.append(own)
            has_diverged.append(flags)
            advance(_STEPS_A_CALL)
        kept = slice(WARM_UP, WARM_UP + num_draws)
        chains.append(mode + np.concatenate(states)[kept] @ axes.T)
        num_divergences += int(np.concatenate(has_diverged)[kept].sum())
    return Chains(np.stack(chains), num_divergences)


def r_hat_and_ess(values: NumpyArray) -> tuple[NumpyArray, NumpyArray]:
    """Returns the split R-hat and the effective size, by the ranks of [chains, draws, ...]."""
    half = values.shape[1] // 2
    halves = np.concatenate([values[:, :half], values[:, -half:]])
    count = 2 * half * len(values)
    ranks = scipy.stats.rankdata(halves.reshape(count, -1), axis=0)
    scores = (
        scipy.stats.norm.ppf((ranks - 3 / 8) / (count + 1 / 4)).reshape(halves.shape).swapaxes(0, 1)
    )
    ratio = tfp.mcmc.potential_scale_reduction(scores)
    logger = tf.get_logger()
    logger.addFilter(_is_of_interest)
    try:
        ess = tfp.mcmc.effective_sample_size(scores, None, None, True, cross_chain_dims=1)
    finally:
        logger.removeFilter(_is_of_interest)
    return np.sqrt(ratio), np.asarray(ess)


def _is_of_interest(record: logging.LogRecord) -> bool:
    """Drops TensorFlow's warning that TFP takes the real part of a real autocorrelation."""
    return "discard the imaginary part" not in record.getMessage()

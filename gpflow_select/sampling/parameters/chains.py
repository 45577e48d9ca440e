"""Chains of NUTS, in coordinates that the curvature at the mode has whitened."""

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
_MOST_DOUBLINGS = 7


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

    @tf.custom_gradient
    def log_density(state: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
        value, gradient = target.with_gradient(
            mode + tf.linalg.matvec(axes, tf.stop_gradient(state))
        )
        return value, lambda upstream: upstream * tf.linalg.matvec(axes, gradient, transpose_a=True)

    nuts = tfp.mcmc.NoUTurnSampler(log_density, double(0.5), _MOST_DOUBLINGS, parallel_iterations=1)
    kernel = tfp.mcmc.DualAveragingStepSizeAdaptation(nuts, WARM_UP - 1, double(_ACCEPTANCE))

    @tf.function(autograph=False)
    def run(state: tf.Tensor, results: Any, seed: tf.Tensor) -> Any:
        return tfp.mcmc.sample_chain(
            _STEPS_A_CALL,
            state,
            results,
            kernel,
            trace_fn=lambda _, found: found.inner_results.has_divergence,
            return_final_kernel_results=True,
            parallel_iterations=1,
            seed=seed,
        )

    chains, num_divergences = [], 0
    for _ in range(num_chains):
        state = 2 * rng.normal(size=len(mode))
        while not np.isfinite(target.with_gradient(mode + axes @ state)[0]):
            state /= 2
        state = double(state)
        results = tf.nest.map_structure(tf.convert_to_tensor, kernel.bootstrap_results(state))
        states, has_diverged = [], []
        for _ in range(-(-(WARM_UP + num_draws) // _STEPS_A_CALL)):
            seed = tf.constant(rng.integers(2**31, size=2), tf.int32)
            own, flags, results = run(state, results, seed)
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
    ess = tfp.mcmc.effective_sample_size(scores, None, None, True, cross_chain_dims=1)
    return np.sqrt(ratio), np.asarray(ess)

"""`sample_parameters`, and the draws that it returns."""

import functools
from collections.abc import Iterator
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.base import InputData, MeanAndVariance, RegressionData
from gpflow.models import GPModel
from gpflow.models.gpr import GPR_deprecated
from gpflow.models.sgpr import SGPR_deprecated

from ...data.checking import as_new_values
from ...data.rows import Columns
from ...hybrid.model import HybridSGPR
from ...sgpr.model import SelectedSGPR
from ...training.coordinates import Coordinates
from ...utilities.arrays import NumpyArray
from ...utilities.checks import positive_integer, warn
from ...utilities.copying import independent_copy
from ...utilities.internals import call_users
from ...utilities.parameters import has_prior, leaves
from ...utilities.progress import progress_bar
from ...utilities.saving import stored
from ...utilities.threads import lock_of
from .chains import WARM_UP, r_hat_and_ess, run_chains
from .target import Target

_COMPILED = tf.types.experimental.PolymorphicFunction

_MOST_R_HAT = 1.05

_FEWEST_DRAWS = 4
"""Each half of a chain needs a variance."""


def sample_parameters(
    model: GPModel, num_samples: int = 1000, *, num_chains: int = 4, seed: int | None = None
) -> "ParameterSamples":
    """
    Returns draws of the trainable parameters from their posterior, and leaves the model as it was.

    The selection is held. A warning reports chains that have not mixed, or that diverge.

    :param model: A `GPR`, an `SGPR`, or ours with any family but the default at an automatic
        budget. Each trainable parameter needs a prior. Fit it first, so that it is near its mode.
    :param num_samples: In all the chains together, rounded up to the same number in each.
    :param seed: The same seed gives the same draws. By default they differ each time.
    """
    num_chains = positive_integer("num_chains", num_chains)
    num_draws = -(-positive_integer("num_samples", num_samples) // num_chains)
    if num_draws < _FEWEST_DRAWS:
        raise ValueError(f"Each chain needs {_FEWEST_DRAWS} draws. Raise num_samples.")
    _check(model)
    twin = _twin_of(model)
    is_ours = isinstance(twin, SelectedSGPR) and twin.is_selected
    loss = twin.unwatched_loss() if is_ours else functools.partial(call_users, twin.training_loss)
    target = Target(Coordinates(twin), loss)
    total = num_chains * (WARM_UP + num_draws)
    with progress_bar(getattr(model, "shows_progress", True), "Sampling", total, "step") as bar:
        chains = run_chains(target, num_chains, num_draws, np.random.default_rng(seed), bar.update)

    by_id = target.values(np.concatenate(chains.points))
    values = {
        name: by_id[id(leaf)].reshape(num_chains, num_draws, *leaf.shape)
        for name, leaf in gpflow.utilities.parameter_dict(twin).items()
        if id(leaf) in by_id
    }
    samples = ParameterSamples(twin, values, chains.num_divergences)
    _warn_of_faults(samples)
    return samples


@stored
class ParameterSamples:
    """
    Draws of a model's parameters. `sample_parameters` makes them.

    `values` has each parameter's draws as [chains, draws, ...], by its name in
    `gpflow.utilities.parameter_dict`. `r_hat` and `ess` have the same keys, and `num_divergences`
    counts the steps that diverged. Predictions average over the draws.
    """

    def __init__(self, model: GPModel, values: dict[str, NumpyArray], num_divergences: int) -> None:
        self._model = model
        self.values = values
        self.num_divergences = num_divergences
        found = {name: r_hat_and_ess(each) for name, each in values.items()}
        self.r_hat = {name: r_hat for name, (r_hat, _) in found.items()}
        self.ess = {name: ess for name, (_, ess) in found.items()}

    def predict_f(self, Xnew: InputData) -> MeanAndVariance:
        """Returns the mean and the variance of f, with the parameters' uncertainty in them."""
        return self._mixture("predict_f", Xnew)

    def predict_y(self, Xnew: InputData) -> MeanAndVariance:
        """Returns the mean and the variance of y, with the parameters' uncertainty in them."""
        return self._mixture("predict_y", Xnew)

    def predict_log_density(self, data: RegressionData) -> tf.Tensor:
        """Returns the log of each row's density, averaged over the draws."""
        rows = as_new_values(data[0], self._columns), as_new_values(data[1], self._columns, "Y")
        total = functools.reduce(np.logaddexp, self._for_each_draw("predict_log_density", rows))
        return tf.constant(total - np.log(self._count), gpflow.default_float())

    def _mixture(self, method: str, Xnew: InputData) -> MeanAndVariance:
        found = self._for_each_draw(method, as_new_values(Xnew, self._columns))
        mean, total = map(np.array, next(found))
        for count, (own, variance) in enumerate(found, 2):  # Welford's sums keep their digits.
            change = np.asarray(own) - mean
            mean += change / count
            total += np.asarray(variance) + change**2 * (count - 1) / count
        return tf.constant(mean), tf.constant(total / self._count, mean.dtype)

    def _for_each_draw(self, method: str, argument: object) -> Iterator[Any]:
        with lock_of(self):
            getattr(self._model, method)(argument)  # Only an eager call can check the rows.
            for number in range(self._count):
                values = [
                    each.reshape(-1, *each.shape[2:])[number] for each in self.values.values()
                ]
                yield self._compiled(method, [tf.constant(each) for each in values], argument)

    @functools.cached_property
    def _compiled(self) -> Any:
        model, names = self._model, list(self.values)

        @tf.function(reduce_retracing=True, autograph=False)
        def predict(method: str, values: list[tf.Tensor], argument: object) -> Any:
            parameters = gpflow.utilities.parameter_dict(model)
            for name, value in zip(names, values, strict=True):
                parameters[name].assign(tf.cast(value, parameters[name].dtype))
            return call_users(getattr(model, method), argument)

        return predict

    @property
    def _count(self) -> int:
        return int(np.prod(next(iter(self.values.values())).shape[:2]))

    @property
    def _columns(self) -> Columns:
        known = getattr(self._model, "columns", None)
        return known or Columns((self._model.data[0].shape[1], self._model.data[1].shape[1]))

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_compiled"}


def _check(model: GPModel) -> None:
    if not isinstance(model, GPR_deprecated | SGPR_deprecated):
        raise TypeError(
            f"sample_parameters needs a GPR or an SGPR, whose functions are integrated out, not "
            f"{type(model).__name__}. For other likelihoods, use gpflow.models.SGPMC with the "
            "features from Selector.select and the kernel from kernel_for."
        )
    if isinstance(model, HybridSGPR) and model.is_conditioned:
        raise TypeError(
            "The default's loss reads only some rows, so it is no likelihood to sample from. Fit "
            "with Selector(HilbertSpace()), or with a fixed budget and no neighbours."
        )
    names = {id(leaf): name for name, leaf in gpflow.utilities.parameter_dict(model).items()}
    trained = [each for each in leaves(model) if each.trainable]
    if not trained:
        raise ValueError("The model has no trainable parameter. Free those to sample.")
    lacking = [names.get(id(each), str(each.name)) for each in trained if not has_prior(each)]
    if lacking:
        raise ValueError(
            f"These train and have no prior: {', '.join(lacking)}. Set the .prior of each, or "
            "freeze it with gpflow.set_trainable."
        )


def _twin_of(model: GPModel) -> GPModel:
    """Returns a copy without any compiled functions, which would go on reading the model."""
    compiled = [each for each in vars(model).values() if isinstance(each, _COMPILED)]
    with lock_of(model):
        twin = independent_copy(model, shared=compiled)
    for name in [name for name, each in vars(twin).items() if isinstance(each, _COMPILED)]:
        delattr(twin, name)
    return twin


def _warn_of_faults(samples: ParameterSamples) -> None:
    unmixed = [name for name, each in samples.r_hat.items() if not np.all(each < _MOST_R_HAT)]
    if unmixed:
        warn(
            f"The chains have not mixed: R-hat is over {_MOST_R_HAT} for {', '.join(unmixed)}. "
            "Raise num_samples, or give those firmer priors."
        )
    if samples.num_divergences:
        warn(
            f"{samples.num_divergences} of the steps diverged, so the draws may miss a part of "
            "the posterior. Give the lengthscales and the variances firmer priors."
        )

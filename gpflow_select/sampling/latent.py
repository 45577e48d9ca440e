"""The draws of latent functions that have one basis. They hold constants alone."""

import functools
from collections.abc import Iterator, Sequence
from typing import cast

import gpflow
import numpy as np
import tensorflow as tf

from ..features.basis import Basis, leftover_variance, warn_if_outside
from ..features.block import Block, Remainder, ones_per_function, remainder_variance
from ..features.inducing_variables import SelectedFeatures
from ..features.summands import listed_terms, renumbered
from ..hybrid.posterior.form import HybridForm
from ..hybrid.posterior.scaled import LocalScale
from ..kernels.terms import check_inputs
from ..sgpr.conditioned import Conditioned
from ..sgpr.parts import ModelParts
from ..sgpr.predictor import whitened_features
from ..utilities.arrays import NumpyArray, double
from ..utilities.copying import frozen_copy
from ..utilities.loops import BLOCK_FLOATS, in_blocks, when
from ..utilities.parameters import TENSOR_READER
from ..utilities.saving import stored, upgrade
from .features import TOLERATED, Joined, PriorFeatures, has_pivots
from .leftover import gain

_SHUT = 1e-50
"""A remainder whose gate is below this is not drawn."""

_TOO_NARROW = (
    "At some of these rows the draws would miss much of the posterior's variance, since a part of "
    "this kernel can be drawn only near the training rows. Use predict_f_samples there."
)


@stored
class FrozenBasis(tf.Module):
    """
    A copy of a kernel and its selection, at the values of one moment.

    :param form: That of the default's posterior, if the model has one.
    """

    conditioned: Conditioned | None = None

    def __init__(
        self,
        parts: ModelParts,
        inducing_variable: SelectedFeatures,
        num_inputs: int,
        form: HybridForm | None = None,
    ) -> None:
        super().__init__()
        # Of the likelihood, only a local scale reads anything.
        likelihood = parts.likelihood if form else gpflow.likelihoods.Gaussian()
        copies = frozen_copy((parts.kernel, likelihood, gpflow.functions.Zero(), inducing_variable))
        self.kernel, self.likelihood, self.mean, self.inducing_variable = copies
        self.num_inputs = num_inputs
        if form is not None:
            self.take_form(form)

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state)
        upgrade(self)

    def take_form(self, form: HybridForm) -> None:
        parts = ModelParts(self.kernel, self.likelihood, self.mean)
        arrays = form.for_predictions()
        self.conditioned = Conditioned(arrays, parts, self.inducing_variable, self.num_inputs)

    def basis(self) -> Basis:
        """Returns the whitened functions, with their parameters."""
        if self.conditioned is not None:
            return self.conditioned.in_tensors().basis
        selected = self.inducing_variable.as_basis(self.kernel, self.num_inputs)
        return selected.with_parameters(TENSOR_READER)

    def factors_on_errors(self, X: tf.Tensor) -> tf.Tensor | None:
        """Returns the root of the local scale as [N, P], or None if there is none."""
        if self.conditioned is None or not isinstance(self.conditioned.form, LocalScale):
            return None
        return tf.sqrt(self.conditioned.in_tensors().marginals(X).local_scale)


@stored
class LatentDraws(tf.Module):
    """
    S draws of each of K latent functions that have one basis.

    :param means: The posterior mean of the whitened weights, as [M, K].
    :param errors: Each draw's w - u less that mean, as [M, S·K].
    :param priors: The features of g for each remainder, by its number.
    :param weights: Their weights for each, as [J, S·K].
    :param root: A root [rank, M] of the weights' covariance, to judge any missing variance by.
    :param seed: That of how summands divide a function that they share.
    """

    root: tf.Tensor | None = None
    seed = 0

    def __init__(
        self,
        frozen: FrozenBasis,
        means: NumpyArray,
        errors: NumpyArray,
        priors: dict[int, PriorFeatures],
        weights: Sequence[NumpyArray],
        root: NumpyArray | None,
        seed: int,
    ) -> None:
        super().__init__()
        self.frozen = frozen
        self.num_functions = means.shape[1]
        self.num_samples = errors.shape[1] // self.num_functions
        self.coefficients = tf.concat([double(means), double(errors)], axis=1)
        self.remainder_numbers = tuple(priors)
        self.priors = list(priors.values())
        self.weights = list(map(double, weights))
        self.root = None if root is None else double(root)
        self.seed = seed

    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        """Returns [N, S, K] at float64 rows."""
        return self._of_summands(self.frozen.basis(), X, [None])[0]

    def terms(self, X: tf.Tensor, added: bool) -> list[tf.Tensor]:
        """Returns [N, S, K] for each of the kernel's `listed_terms`."""
        listed = listed_terms(self.frozen.kernel, added)
        return self._of_summands(renumbered(listed, self.frozen.basis()), X, range(len(listed)))

    def _of_summands(
        self, basis: Basis, X: tf.Tensor, summands: Sequence[int | None]
    ) -> list[tf.Tensor]:
        X = X[:, : self.frozen.num_inputs]
        if tf.executing_eagerly():
            check_inputs(self.frozen.kernel, X)
            warn_if_outside(basis, X)
        factors = self.frozen.factors_on_errors(X)
        found = []
        for summand, split in zip(summands, self._splits(basis, summands), strict=True):
            size = BLOCK_FLOATS // (4 * len(self.coefficients)) + 1
            values = in_blocks(functools.partial(self._of_basis, basis, summand, split), [X], size)
            errors = values[:, self.num_functions :]
            for drawn in self._priors_of(basis, summand):
                errors = self._with_prior_draws(errors, basis, X, *drawn)
            errors = tf.reshape(errors, [-1, self.num_samples, self.num_functions])
            errors = errors if factors is None else errors * factors[:, None]
            found.append(values[:, None, : self.num_functions] + errors)
        return found

    def _of_basis(
        self, basis: Basis, summand: int | None, split: tf.Tensor | None, X: tf.Tensor
    ) -> tf.Tensor:
        features = whitened_features(TENSOR_READER, basis, X, summand)
        values = tf.matmul(features, self.coefficients, transpose_a=True)
        if split is None:
            return values
        shared = tf.matmul(whitened_features(TENSOR_READER, basis, X), split, transpose_a=True)
        return values + tf.pad(shared, [[0, 0], [self.num_functions, 0]])

    def _splits(self, basis: Basis, summands: Sequence[int | None]) -> list[tf.Tensor | None]:
        """
        Returns what each summand has of the weights beyond its share, as [M, S·K].

        The rows see only the sum of two terms that share a function, so this keeps its prior.
        """
        if len(summands) == 1:
            return [None]

        def shares_of(summand: int | None, block: Block) -> tf.Tensor:
            fractions = (
                0.0 if block.keeps_residual else block.summand_fraction(TENSOR_READER, summand)
            )
            return fractions * ones_per_function(block)

        shares = tf.stack([basis.joined(functools.partial(shares_of, each)) for each in summands])
        shape = len(summands), len(self.coefficients), self.num_samples * self.num_functions
        own = tf.sqrt(shares)[..., None] * np.random.default_rng(self.seed).normal(size=shape)
        return tf.unstack(own - shares[..., None] * tf.reduce_sum(own, axis=0))

    def _priors_of(
        self, basis: Basis, summand: int | None
    ) -> Iterator[tuple[Remainder, PriorFeatures, tf.Tensor]]:
        """Yields the features of g and their weights: for a summand, those of each of its terms."""
        remainders = basis.remainders(TENSOR_READER)
        drawn = zip(self.remainder_numbers, self.priors, self.weights, strict=True)
        for number, prior, weights in drawn:
            remainder = remainders[number]
            if all(summand in (None, term.summand) for term in remainder.terms):
                yield remainder, prior, weights
            elif len(remainder.terms) > 1:
                parts = cast(Joined, prior).parts
                own = tf.split(weights, [each.size for each in parts])
                for term, part, its in zip(remainder.terms, parts, own, strict=True):
                    if term.summand == summand:
                        yield remainder, part, its

    def _with_prior_draws(
        self,
        errors: tf.Tensor,
        basis: Basis,
        X: tf.Tensor,
        remainder: Remainder,
        prior: PriorFeatures,
        weights: tf.Tensor,
    ) -> tf.Tensor:
        """Returns the errors plus a remainder's g, computed only where its gate is open."""

        def where_open(rows: tf.Tensor, gains: tf.Tensor, errors: tf.Tensor) -> tf.Tensor:
            def with_draws() -> tf.Tensor:
                factors = gains * self._unless_narrow(basis, prior, rows, gains)
                return errors + factors[:, None] * tf.matmul(prior(rows), weights, transpose_a=True)

            return when(tf.reduce_any(gains > _SHUT), with_draws, lambda: errors)

        size = BLOCK_FLOATS // prior.size + 1
        return in_blocks(where_open, [X, gain(remainder, X), errors], size)

    def _unless_narrow(
        self, basis: Basis, prior: PriorFeatures, X: tf.Tensor, gains: tf.Tensor
    ) -> tf.Tensor | float:
        """Returns one for each row. Where variance is missing it raises or, in a graph, has NaN."""
        if not has_pivots(prior):
            return 1.0
        X = tf.stop_gradient(X)
        variance = remainder_variance(basis.remainders(TENSOR_READER), X)
        if self.root is not None:
            features = whitened_features(TENSOR_READER, basis, X)
            variance = leftover_variance(basis, X, features)
            variance += tf.reduce_sum(tf.square(self.root @ features), axis=0)
        is_narrow = gains**2 * prior.missing_variance(X) > 2 * TOLERATED * variance
        if tf.executing_eagerly() and np.any(is_narrow):
            raise ValueError(_TOO_NARROW)
        return tf.where(is_narrow, double(np.nan), double(1.0))

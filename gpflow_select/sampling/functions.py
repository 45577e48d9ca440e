"""The draws that users call. They hold constants alone, so nothing can change them."""

from collections.abc import Sequence

import gpflow
import tensorflow as tf
from gpflow.base import TensorType
from gpflow.functions import MeanFunction

from ..data.checking import as_new_values
from ..data.rows import Columns
from ..features.basis import Basis, warn_if_outside
from ..features.block import Remainder
from ..features.inducing_variables import SelectedFeatures
from ..hybrid.posterior.form import HybridForm
from ..hybrid.posterior.scaled import LocalScale
from ..kernels.terms import check_inputs
from ..sgpr.conditioned import Conditioned
from ..sgpr.parts import ModelParts
from ..sgpr.predictor import whitened_features
from ..utilities.arrays import NumpyArray, double, flattened
from ..utilities.copying import frozen_copy
from ..utilities.internals import without_autograph
from ..utilities.loops import BLOCK_FLOATS, in_blocks, when
from ..utilities.parameters import TENSOR_READER
from ..utilities.saving import stored, upgrade
from .features import PriorFeatures
from .leftover import gain

_SHUT = 1e-50
"""A remainder whose gate is below this is not drawn."""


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
    """

    def __init__(
        self,
        frozen: FrozenBasis,
        means: NumpyArray,
        errors: NumpyArray,
        priors: dict[int, PriorFeatures],
        weights: Sequence[NumpyArray],
    ) -> None:
        super().__init__()
        self.frozen = frozen
        self.num_functions = means.shape[1]
        self.num_samples = errors.shape[1] // self.num_functions
        self.coefficients = tf.concat([double(means), double(errors)], axis=1)
        self.remainder_numbers = tuple(priors)
        self.priors = list(priors.values())
        self.weights = list(map(double, weights))

    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        """Returns [N, S, K] at float64 rows."""
        X = X[:, : self.frozen.num_inputs]
        basis = self.frozen.basis()
        if tf.executing_eagerly():
            check_inputs(self.frozen.kernel, X)
            warn_if_outside(basis, X)

        def of_basis(rows: tf.Tensor) -> tf.Tensor:
            features = whitened_features(TENSOR_READER, basis, rows)
            return tf.matmul(features, self.coefficients, transpose_a=True)

        values = in_blocks(of_basis, [X], BLOCK_FLOATS // (4 * len(self.coefficients)) + 1)
        errors = values[:, self.num_functions :]
        remainders = basis.remainders(TENSOR_READER)
        drawn = zip(self.remainder_numbers, self.priors, self.weights, strict=True)
        for number, prior, weights in drawn:
            errors = _with_prior_draws(errors, remainders[number], prior, weights, X)
        errors = tf.reshape(errors, [-1, self.num_samples, self.num_functions])
        factors = self.frozen.factors_on_errors(X)
        if factors is not None:
            errors *= factors[:, None]
        return values[:, None, : self.num_functions] + errors


def _with_prior_draws(
    errors: tf.Tensor, remainder: Remainder, prior: PriorFeatures, weights: tf.Tensor, X: tf.Tensor
) -> tf.Tensor:
    """Returns the errors plus a remainder's g, which is computed only where its gate is open."""
    gains = gain(remainder, X)[:, None]

    def at(rows: tf.Tensor) -> tf.Tensor:
        if tf.executing_eagerly():
            prior.warn_if_narrow(rows)
        return tf.matmul(prior(rows), weights, transpose_a=True)

    def where_open(rows: tf.Tensor, gains: tf.Tensor, errors: tf.Tensor) -> tf.Tensor:
        return when(tf.reduce_any(gains > _SHUT), lambda: errors + gains * at(rows), lambda: errors)

    return in_blocks(where_open, [X, gains, errors], BLOCK_FLOATS // prior.size + 1)


@stored
class FunctionDraws(tf.Module):
    """
    Functions drawn from a model's posterior. `sample_functions` makes them.

    :param mixing: The matrix [L, P] from the latent functions, in the order of their groups, to f.
    :param columns: Those of the model's rows, if it knows them.
    """

    def __init__(
        self,
        groups: Sequence[LatentDraws],
        mixing: NumpyArray | None,
        mean_function: MeanFunction,
        columns: Columns | None,
    ) -> None:
        super().__init__()
        self._groups = list(groups)
        self._mixing = None if mixing is None else double(mixing)
        self._mean_function = frozen_copy(mean_function)
        self._columns = columns
        self._offer_for_export()

    @without_autograph
    def __call__(self, X: TensorType) -> tf.Tensor:
        """Returns each draw of f at the rows X, as [num_samples, N, P]."""
        X = self._checked(X)
        rows = flattened(X)
        latent = [each(double(rows)) for each in self._groups]
        values = latent[0] if len(latent) == 1 else tf.concat(latent, axis=2)
        if self._mixing is not None:
            values = tf.tensordot(values, self._mixing, 1)
        mean = TENSOR_READER.run(self._mean_function, rows)
        values = tf.cast(tf.transpose(values, [1, 0, 2]) + mean, X.dtype)
        shape = tf.concat([values.shape[:1], tf.shape(X)[:-1], values.shape[2:]], axis=0)
        return tf.reshape(values, shape)

    def _checked(self, X: TensorType) -> tf.Tensor:
        if self._columns is not None:
            return as_new_values(X, self._columns)
        # An SVGP does not know its columns, and X may have more than its kernels read.
        shape = tf.TensorShape(X.shape) if tf.is_tensor(X) else tf.TensorShape(tf.shape(X))
        least = self._least_width
        width = (shape[-1] if (shape.rank or 0) > 1 else None) or least
        for frozen in (each.frozen for each in self._groups):
            if width != frozen.num_inputs and not _reads_the_same(frozen, width):
                width = least
        return as_new_values(X, Columns((width, 1)))

    @property
    def _least_width(self) -> int:
        return max(int(each.frozen.num_inputs) for each in self._groups)

    def _offer_for_export(self) -> None:
        """Gives a SavedModel a compiled `__call__`. Python's own calls go to the class's."""
        width = self._least_width if self._columns is None else self._columns.widths[0]
        signature = [tf.TensorSpec([None, width], gpflow.default_float(), name="X")]
        self.__dict__["__call__"] = tf.function(lambda X: self(X), signature, autograph=False)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "__call__"}

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state)
        self._offer_for_export()


def _reads_the_same(frozen: FrozenBasis, width: int) -> bool:
    """Returns whether the kernel reads the columns that it was drawn for, in rows this wide."""
    try:
        bases = [
            frozen.inducing_variable.as_basis(frozen.kernel, n) for n in (width, frozen.num_inputs)
        ]
    except ValueError:
        return False
    given, own = ([block.columns for block in each.blocks] for each in bases)
    return given == own

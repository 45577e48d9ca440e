"""An override in a subclass changes the answer as it does in GPflow, or is refused."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf

from .table import assert_alike, holds_of


class Tilted(gpflow.functions.Constant):
    def __call__(self, X):
        return super().__call__(X) + tf.sin(3 * X[..., :1])


def tilted(likelihood):
    """Returns the likelihood with an override that takes the mean's tilt away again."""

    class Untilting(type(likelihood)):
        def _variational_expectations(self, X, Fmu, Fvar, Y):
            return super()._variational_expectations(X, Fmu - tf.sin(3 * X[..., :1]), Fvar, Y)

    likelihood.__class__ = Untilting
    return likelihood


@holds_of(lambda row: row.likelihood != "classes")  # A softmax does not feel a common tilt.
def test_a_likelihood_and_a_mean_are_called(row):
    model, X = row.model(), row.new_inputs()
    mean_function = Tilted(np.zeros(1 + row.has_outputs))
    gpflow.set_trainable(mean_function, row.has_mean)
    expected = model.predict_f(X)
    found = row.fit(likelihood=tilted(model.likelihood), mean_function=mean_function)
    mean, variance = found.predict_f(X)
    assert_alike((mean - np.sin(3 * X[:, :1]), variance), expected, 0.5)


def silence(kernel):
    """Gives the kernel an override that leaves it no variance where the first input is positive."""

    class Silenced(type(kernel)):
        def K(self, X, X2=None):
            return (
                super().K(X, X2)
                * _gate(X)[..., None]
                * _gate(X if X2 is None else X2)[..., None, :]
            )

        def K_diag(self, X):
            return super().K_diag(X) * _gate(X)

        def __call__(self, X, X2=None, *, full_cov=True, presliced=False):
            return self.K(X, X2) if full_cov else self.K_diag(X)

    kernel.__class__ = Silenced
    return kernel


def _gate(X):
    return tf.cast(X[..., 0] < 0, X.dtype)


# A combination calls its terms with their own columns, so the override goes on a lone kernel.
@holds_of(lambda row: row.structure in ("plain", "globe") and row.family != "fourier")
@pytest.mark.filterwarnings("ignore::gpflow_select.SelectionWarning")
def test_a_kernel_is_called_or_refused(row):
    X = row.new_inputs()
    try:
        model = row.fit(kernel=silence(row.kernel()), adds_terms=False)
    except TypeError as error:
        assert "Silenced" in str(error)
    else:
        mean, variance = model.predict_f(X[X[:, 0] > 0])
        assert np.ptp(mean, axis=0).max() < 1e-4 and np.max(variance) < 1e-4

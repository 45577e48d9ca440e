"""Scores the candidates, picks M of them, and makes a model."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from gpflow.kernels import Kernel
from gpflow.likelihoods import Likelihood

from .bases.family import Family, PureFamily
from .bases.hilbert import HilbertSpace
from .bases.hybrid import Hybrid
from .bases.inducing_variables import SelectedFeatures
from .building import Builder, Settings, for_new_model, for_swap, has_default_values
from .selection.candidates import Candidates
from .selection.criteria import LOG_SCORES
from .selection.table import ScoreTable
from .support.checks import positive_integer, require_memory
from .support.pickling import stored
from .training.optimizer import MAX_ITERATIONS

_CRITERIA = ("evidence", "truncation", *LOG_SCORES)
_NOISE_VARIANCE = 0.1
"""The paper's start, for standardised targets."""


@stored
@dataclass(frozen=True)
class Selector:
    """
    Selects inducing points and basis functions, and makes a GPflow model on them.

    Wherever a method takes `data`, that is `(X, Y)` or `(X, Y, weights)` in memory, memory-mapped
    or in Dask, or a `tf.data.Dataset` of such batches. `noise_variance` is 0.1 by default. Pass
    `likelihood` in its place to freeze the noise, give it a prior or let it vary, and for labels
    or counts.

    :param family: `Hybrid()`, `HilbertSpace()`, `FourierFeatures()` or `SphericalHarmonics()`. By
        default the first under "evidence", and the second under any other criterion.
    :param num_inducing: Points and features together. With "evidence" it may be left to the search.
    :param criterion: "evidence", "truncation", "no_data", "no_prior", "in_between",
        "information_gain", or a function from `Candidates` to one score for each.
    :param progress: Whether long work shows a progress bar. It never goes to a file or a pipe.
    """

    family: Family | None = None
    num_inducing: int | None = None
    criterion: str | Callable[[Candidates], Any] = "evidence"
    _: KW_ONLY
    progress: bool = True

    def __post_init__(self) -> None:
        searches = self.criterion == "evidence"
        if self.family is None:
            object.__setattr__(self, "family", Hybrid() if searches else HilbertSpace())
        if not isinstance(self.family, Family):
            raise TypeError(
                f"Unknown family {self.family!r}. Pass an instance: Hybrid(), HilbertSpace(), "
                "FourierFeatures() or SphericalHarmonics()."
            )
        if not callable(self.criterion) and self.criterion not in _CRITERIA:
            raise ValueError(
                f"Unknown criterion {self.criterion!r}. Choose one of {', '.join(_CRITERIA)}, or "
                "pass a function."
            )
        if not (searches or isinstance(self.family, PureFamily)):
            raise ValueError(
                "Points have no prior weight to score, so Hybrid needs criterion='evidence'. Use "
                "that, or the HilbertSpace family."
            )
        if self.num_inducing is None and not searches:
            raise ValueError(
                "num_inducing must be a positive integer, such as 64, unless the criterion is "
                "'evidence': only that can tell when more would not pay."
            )
        if self.num_inducing is not None:
            budget = positive_integer("num_inducing", self.num_inducing)
            object.__setattr__(self, "num_inducing", budget)
            require_memory(32 * budget**2, f"num_inducing={budget:,}", "Lower num_inducing.")

    def select(
        self,
        data: Any,
        kernel: Kernel,
        *,
        noise_variance: float = _NOISE_VARIANCE,
        mean_function: Any = None,
        likelihood: Likelihood | None = None,
    ) -> SelectedFeatures:
        """The selected inducing variable, for any GPflow model. The kernel is left unchanged."""
        builder = self._builder(
            data, kernel, noise_variance, mean_function, likelihood
        ).functions_alone()
        with builder.alone(keeps_changes=False):
            return builder.choose().features()

    def score(
        self,
        data: Any,
        kernel: Kernel,
        *,
        noise_variance: float = _NOISE_VARIANCE,
        mean_function: Any = None,
        likelihood: Likelihood | None = None,
    ) -> ScoreTable:
        """Every candidate's index, prior weight, projection and score, and which are selected."""
        builder = self._builder(
            data, kernel, noise_variance, mean_function, likelihood
        ).functions_alone()
        with builder.alone(keeps_changes=False):
            return builder.choose().table()

    def build(
        self,
        data: Any,
        kernel: Kernel,
        noise_variance: float = _NOISE_VARIANCE,
        mean_function: Any = None,
        *,
        likelihood: Likelihood | None = None,
    ) -> Any:
        """
        An SGPR for you to train or, for a likelihood that is not Gaussian, an SVGP.

        It shares the parameters of `kernel`. With a pure family it starts at the values passed in,
        unless a trial of "evidence" shows that training from there would fall short. Then, and
        always with the hybrid, it starts at the search's.
        """
        builder = self._builder(data, kernel, noise_variance, mean_function, likelihood)
        with builder.alone(keeps_changes=True):
            return builder.build(keep_values=False)

    def fit(
        self,
        data: Any,
        kernel: Kernel,
        noise_variance: float = _NOISE_VARIANCE,
        mean_function: Any = None,
        *,
        likelihood: Likelihood | None = None,
        max_iterations: int = MAX_ITERATIONS,
    ) -> Any:
        """
        A trained SGPR or, for a likelihood that is not Gaussian, an SVGP.

        `kernel` takes the fitted values. The optimiser's outcome is `model.optimizer_result`.

        :param max_iterations: Of each run of the optimiser, and 1,000 by default. A fit that they
            cut short warns.
        """
        positive_integer("max_iterations", max_iterations)
        builder = self._builder(data, kernel, noise_variance, mean_function, likelihood)
        with builder.alone(keeps_changes=True):
            return builder.fit(max_iterations)

    def swap(self, model: Any, *, keep_values: bool = True, data: Any = None) -> Any:
        """
        A new SGPR or SVGP, with copies of the kernel, likelihood and mean function of `model`.

        `model` is left untouched. With a pure family the copies keep its values, unless the
        kernel's are all still GPflow's default of 1: then they start as in `build`. The hybrid
        starts its search from those values and the old inducing points.

        :param keep_values: If false, the copies start as in `build` whatever their values.
        :param data: The training rows. An SGPR has its own, and an SVGP does not.
        """
        builder = for_swap(self._settings, model, data)
        with builder.alone(keeps_changes=True):
            return builder.build(keep_values and not has_default_values(builder.parts.kernel))

    @property
    def _settings(self) -> Settings:
        return Settings(self.family, self.num_inducing, self.criterion, self.progress)

    def _builder(
        self, data: Any, kernel: Any, noise_variance: Any, mean: Any, likelihood: Any
    ) -> Builder:
        if likelihood is not None and noise_variance is not _NOISE_VARIANCE:
            raise ValueError(
                "noise_variance and likelihood both set the noise. Pass only one of them."
            )
        return for_new_model(self._settings, data, kernel, noise_variance, mean, likelihood)

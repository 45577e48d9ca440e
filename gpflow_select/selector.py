"""The entry point: `Selector` checks its arguments, and has a model made."""

from dataclasses import KW_ONLY, dataclass
from typing import TypeAlias, cast

import gpflow
from gpflow.functions import MeanFunction
from gpflow.inducing_variables import InducingVariables
from gpflow.kernels import Kernel, MultioutputKernel, SharedIndependent
from gpflow.likelihoods import Gaussian, Likelihood
from gpflow.models import SVGP, GPModel

from .data.reading import as_source
from .features.criteria import LOG_SCORES
from .features.family import Family, PureFamily
from .features.hilbert.family import HilbertSpace
from .features.multioutput import users_kernel
from .features.score_table import ScoreTable
from .features.selection import Criterion
from .fitting.building import Request, Settings, build_sgpr, exclusive_use, fit_sgpr
from .fitting.checks import check_request, warn_of_hidden_variables
from .fitting.nearest.building import fit_with_neighbours
from .fitting.nearest.model import NeighbourGP
from .fitting.svgp.building import build_svgp, fit_svgp, select_for_svgp
from .fitting.svgp.likelihoods import has_known_rows, is_regression
from .fitting.svgp.noise_of_outputs import for_each_output
from .fitting.swapping import (
    copied_parts,
    has_default_values,
    refuse_overrides,
    source_for_swap,
    warm_start_from,
    warn_of_what_is_lost,
)
from .hybrid.family import Hybrid, functions_alone
from .search.phases.selection import has_phases
from .sgpr.model import SelectedSGPR
from .sgpr.noise import (
    NOISE_VARIANCE,
    check_noise,
    gaussian_noise,
    is_per_row,
    noise_parameter,
    with_floor_for,
)
from .sgpr.parts import ModelParts
from .sgpr.selection import Selection, WarmStart
from .training.optimizer import MAX_ITERATIONS
from .utilities.checks import positive_integer, require_memory
from .utilities.copying import independent_copy
from .utilities.parameters import is_trainable
from .utilities.saving import stored

Model: TypeAlias = SelectedSGPR | SVGP | NeighbourGP

_CRITERIA = ("evidence", "truncation", *LOG_SCORES)


@stored
@dataclass(frozen=True)
class Selector:
    """
    A selector selects inducing points and basis functions, and makes a GPflow model on them.

    Wherever a method takes `data`, that is `(X, Y)` or `(X, Y, weights)` in memory, memory-mapped
    or in Dask, or a `tf.data.Dataset` of such batches. `noise_variance` is 0.1 by default. Pass
    `likelihood` in its place to freeze the noise, give it a prior or let it vary, and for labels
    or counts. With a likelihood that is not Gaussian, or a multi-output kernel, the model is an
    SVGP, or with `Hybrid(neighbours=k)` a `NeighbourGP`. With such a kernel, a NaN in Y is
    an output that was not measured.

    :param family: `Hybrid()`, `HilbertSpace()`, `FourierFeatures()` or `SphericalHarmonics()`. By
        default the first under "evidence", and the second under any other criterion.
    :param num_inducing: Points and features together. With "evidence" it may be left to the search.
    :param criterion: "evidence", "truncation", "no_data", "no_prior", "in_between",
        "information_gain", or a function from `Candidates` to one score for each.
    :param progress: Whether long work shows a progress bar. It never goes to a file or a pipe.
    """

    family: Family | None = None
    num_inducing: int | None = None
    criterion: Criterion = "evidence"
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
        if not searches and has_phases(self.family):
            raise ValueError(
                "Phases overlap, so one score for each cannot rank them. Use "
                "criterion='evidence', or the basis 'axes'."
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
        data: object,
        kernel: Kernel,
        *,
        noise_variance: float = NOISE_VARIANCE,
        mean_function: MeanFunction | None = None,
        likelihood: Likelihood | None = None,
    ) -> InducingVariables:
        """
        Returns the selected inducing variable, for any GPflow model. The kernel is unchanged.

        For a multi-output kernel it is GPflow's own, with a selection for each latent kernel.
        """
        request = self._request(data, kernel, noise_variance, mean_function, likelihood)
        with exclusive_use(request.parts, keeps_changes=False):
            return _select_for_any_model(request)[0]

    def score(
        self,
        data: object,
        kernel: Kernel,
        *,
        noise_variance: float = NOISE_VARIANCE,
        mean_function: MeanFunction | None = None,
        likelihood: Likelihood | None = None,
    ) -> ScoreTable | list[ScoreTable]:
        """
        Returns each candidate's index, prior weight, projection and score, and if it was chosen.

        With several latent kernels, it returns a list that has such a table for each.
        """
        request = self._request(data, kernel, noise_variance, mean_function, likelihood)
        with exclusive_use(request.parts, keeps_changes=False):
            tables = [each.table() for each in _select_for_any_model(request)[1]]
        return tables[0] if len(tables) == 1 else tables

    def build(
        self,
        data: object,
        kernel: Kernel,
        noise_variance: float = NOISE_VARIANCE,
        mean_function: MeanFunction | None = None,
        *,
        likelihood: Likelihood | None = None,
    ) -> Model:
        """
        Returns an SGPR for you to train or, for another likelihood or kernel, an SVGP.

        It shares the parameters of `kernel`. With the paper's families it starts at the values
        passed in, unless a trial of "evidence" shows that training from there would fall short.
        Then, and always with the hybrid, it starts at the search's.
        """
        request = self._request(data, kernel, noise_variance, mean_function, likelihood)
        with exclusive_use(request.parts, keeps_changes=True):
            return _build(request, keep_values=False)

    def fit(
        self,
        data: object,
        kernel: Kernel,
        noise_variance: float = NOISE_VARIANCE,
        mean_function: MeanFunction | None = None,
        *,
        likelihood: Likelihood | None = None,
        max_iterations: int = MAX_ITERATIONS,
    ) -> Model:
        """
        Returns a trained SGPR or, for another likelihood or kernel, an SVGP.

        `kernel` takes the fitted values. The optimiser's outcome is `model.optimizer_result`.

        :param max_iterations: Of each run of the optimiser, and 1,000 by default. A fit that they
            cut short warns.
        """
        positive_integer("max_iterations", max_iterations)
        request = self._request(data, kernel, noise_variance, mean_function, likelihood)
        warn_of_hidden_variables(request)
        with exclusive_use(request.parts, keeps_changes=True):
            if _has_sites_and_neighbours(request):
                return fit_with_neighbours(request, max_iterations)
            if request.is_for_svgp:
                is_shared = isinstance(request.parts.kernel, SharedIndependent)
                return fit_svgp(
                    request,
                    max_iterations,
                    likelihood is None and is_shared and request.num_outputs > 1,
                )
            return fit_sgpr(request, max_iterations)

    def swap(self, model: GPModel, *, keep_values: bool = True, data: object = None) -> Model:
        """
        Returns a new SGPR or SVGP, with copies of the kernel, likelihood and mean function of
        `model`.

        A `GPR` becomes an SGPR, and an SVGP has a whitened q(u) with a full covariance. A subclass
        with overrides is refused, and a warning names anything else that is not kept.

        `model` is left untouched. With the paper's families the copies keep its values, unless the
        kernel's are all still GPflow's default of 1: then they start as in `build`. The hybrid
        starts its search from those values and the old inducing points.

        :param keep_values: If false, the copies start as in `build` whatever their values.
        :param data: The training rows. A GPR or an SGPR has its own, and an SVGP does not.
        """
        request = _request_for_swap(self._settings, model, data)
        with exclusive_use(request.parts, keeps_changes=True):
            return _build(request, keep_values and not has_default_values(request.parts.kernel))

    @property
    def _settings(self) -> Settings:
        return Settings(cast(Family, self.family), self.num_inducing, self.criterion, self.progress)

    def _request(
        self,
        data: object,
        kernel: Kernel,
        noise_variance: float,
        mean: MeanFunction | None,
        likelihood: Likelihood | None,
    ) -> Request:
        """Returns the request for a new model, after checking every argument."""
        makes_likelihood = likelihood is None
        if likelihood is None:
            remedy = "For any other noise, pass likelihood=gpflow.likelihoods.Gaussian(...)."
            likelihood = gaussian_noise(noise_variance, remedy)
        elif noise_variance is not NOISE_VARIANCE:
            raise ValueError(
                "noise_variance and likelihood both set the noise. Pass only one of them."
            )
        mean = gpflow.functions.Zero() if mean is None else mean
        parts = ModelParts(users_kernel(kernel), likelihood, mean)
        is_multioutput = isinstance(parts.kernel, MultioutputKernel)
        source = as_source(data, self.progress, allows_missing=is_multioutput)
        is_for_svgp = not is_regression(parts, len(source.summary.targets.mean))
        settings = _for_an_svgp(self._settings) if is_for_svgp else self._settings
        num_outputs = check_request(settings, source, parts)
        if makes_likelihood:
            likelihood = with_floor_for(likelihood, source.summary)
            if is_multioutput and num_outputs > 1:
                likelihood = for_each_output(likelihood, num_outputs)
            parts = parts._replace(likelihood=likelihood)
        parts = _with_known_noise(parts)
        return Request(settings, source, parts, WarmStart(), is_for_svgp, num_outputs)


def _select_for_any_model(request: Request) -> tuple[InducingVariables, list[Selection]]:
    """Returns a selection that needs nothing of our own models: no neighbours, no added terms."""
    settings = request.settings._replace(family=functions_alone(request.settings.family))
    request = request._replace(settings=settings)
    return select_for_svgp(request)


def _build(request: Request, keep_values: bool) -> Model:
    if _has_sites_and_neighbours(request):
        model = fit_with_neighbours(request, MAX_ITERATIONS)
        model.optimizer_result = None
        return model
    build = build_svgp if request.is_for_svgp else build_sgpr
    return build(request, keep_values)


def _request_for_swap(settings: Settings, model: GPModel, data: object) -> Request:
    """Returns the request for a model like `model`, on copies of its parts."""
    source = source_for_swap(model, data, settings.progress)
    refuse_overrides(model)
    is_svgp = isinstance(model, gpflow.models.svgp.SVGP_deprecated | NeighbourGP)
    settings = _for_an_svgp(settings) if is_svgp else settings
    old = ModelParts(users_kernel(model.kernel), model.likelihood, model.mean_function)
    if not is_svgp and isinstance(old.likelihood, Gaussian):
        check_noise(old.likelihood, source.rows and source.rows.size)
    num_outputs = check_request(settings, source, old, model.num_latent_gps)
    parts = _with_known_noise(copied_parts(old, source))
    warn_of_what_is_lost(model)
    warm_start = warm_start_from(model, settings, source, has_same_rows=data is None)
    return Request(settings, source, parts, warm_start, is_svgp, num_outputs)


def _for_an_svgp(settings: Settings) -> Settings:
    """Returns the settings without any added terms. Neighbours stay if they were asked for."""
    has_neighbours = getattr(settings.family, "neighbours", None)
    return (
        settings if has_neighbours else settings._replace(family=functions_alone(settings.family))
    )


def _has_sites_and_neighbours(request: Request) -> bool:
    return request.is_for_svgp and bool(getattr(request.settings.family, "neighbours", None))


def _with_known_noise(parts: ModelParts) -> ModelParts:
    """Returns the parts with any array of variances frozen, in a copy. GPflow would train it."""
    is_known = is_per_row(parts.likelihood) and has_known_rows(parts.likelihood)
    if not (is_known and is_trainable(noise_parameter(parts.likelihood))):
        return parts
    likelihood = independent_copy(parts.likelihood)
    gpflow.set_trainable(likelihood, False)
    return parts._replace(likelihood=likelihood)

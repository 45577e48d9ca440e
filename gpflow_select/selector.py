"""The entry point: `Selector` checks its arguments, and has a model made."""

import functools
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import cast

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.functions import MeanFunction
from gpflow.kernels import Kernel
from gpflow.likelihoods import Gaussian, Likelihood
from gpflow.models import SVGP, GPModel

from .building import Request, Settings, build_sgpr, exclusive_use, fit_sgpr, select_for_sgpr
from .core.criteria import LOG_SCORES
from .core.family import Family, PureFamily
from .core.hilbert.family import HilbertSpace
from .core.inducing_variables import SelectedFeatures, base_kernel
from .core.score_table import ScoreTable
from .core.selection import Criterion, require_enough
from .data.reading import as_source
from .data.sources import Source
from .hybrid.family import Hybrid, functions_alone
from .kernel_rules import matrices
from .kernel_rules.spheres import sphere_of
from .kernel_rules.terms import active_columns, check_inputs, has_rule, terms_of
from .model.means import check_mean
from .model.noise import (
    NOISE_VARIANCE,
    check_noise,
    gaussian_noise,
    is_per_row,
    noise_parameter,
    with_floor_for,
)
from .model.parts import ModelParts
from .model.selection import Selection
from .model.sgpr import SelectedSGPR
from .phases.selection import has_phases
from .svgp.building import build_svgp, fit_svgp, select_for_svgp
from .svgp.likelihoods import check_likelihood, check_per_row
from .swapping import (
    copied_parts,
    has_default_values,
    source_for_swap,
    warm_start_from,
    warn_of_what_is_lost,
)
from .training.optimizer import MAX_ITERATIONS
from .utilities.checks import positive_integer, require_memory, warn
from .utilities.copying import independent_copy
from .utilities.parameters import (
    NumpyReader,
    as_model_float,
    is_trainable,
    leaves,
    variable_of,
    variables_read_by,
)
from .utilities.saving import stored

_CRITERIA = ("evidence", "truncation", *LOG_SCORES)


@stored
@dataclass(frozen=True)
class Selector:
    """
    A selector selects inducing points and basis functions, and makes a GPflow model on them.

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
    ) -> SelectedFeatures:
        """Returns the selected inducing variable, for any GPflow model. The kernel is unchanged."""
        request = self._request(data, kernel, noise_variance, mean_function, likelihood)
        with exclusive_use(request.parts, keeps_changes=False):
            return _select_for_any_model(request).features()

    def score(
        self,
        data: object,
        kernel: Kernel,
        *,
        noise_variance: float = NOISE_VARIANCE,
        mean_function: MeanFunction | None = None,
        likelihood: Likelihood | None = None,
    ) -> ScoreTable:
        """
        Returns each candidate's index, prior weight, projection and score, and if it was chosen.
        """
        request = self._request(data, kernel, noise_variance, mean_function, likelihood)
        with exclusive_use(request.parts, keeps_changes=False):
            return _select_for_any_model(request).table()

    def build(
        self,
        data: object,
        kernel: Kernel,
        noise_variance: float = NOISE_VARIANCE,
        mean_function: MeanFunction | None = None,
        *,
        likelihood: Likelihood | None = None,
    ) -> SelectedSGPR | SVGP:
        """
        Returns an SGPR for you to train or, for a likelihood that is not Gaussian, an SVGP.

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
    ) -> SelectedSGPR | SVGP:
        """
        Returns a trained SGPR or, for a likelihood that is not Gaussian, an SVGP.

        `kernel` takes the fitted values. The optimiser's outcome is `model.optimizer_result`.

        :param max_iterations: Of each run of the optimiser, and 1,000 by default. A fit that they
            cut short warns.
        """
        positive_integer("max_iterations", max_iterations)
        request = self._request(data, kernel, noise_variance, mean_function, likelihood)
        _warn_of_hidden_variables(request)
        with exclusive_use(request.parts, keeps_changes=True):
            if request.is_for_svgp:
                return fit_svgp(request, max_iterations)
            return fit_sgpr(request, max_iterations)

    def swap(
        self, model: GPModel, *, keep_values: bool = True, data: object = None
    ) -> SelectedSGPR | SVGP:
        """
        Returns a new SGPR or SVGP, with copies of the kernel, likelihood and mean function of
        `model`.

        A `GPR` becomes an SGPR, and an SVGP has a whitened q(u) with a full covariance. A warning
        names anything else of `model` that is not kept, such as a class of your own.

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
        parts = ModelParts(base_kernel(kernel), likelihood, mean)
        is_for_svgp = not isinstance(likelihood, Gaussian)
        settings = _for_an_svgp(self._settings) if is_for_svgp else self._settings
        source = as_source(data, self.progress)
        _check(settings, source, parts)
        if makes_likelihood:
            parts = parts._replace(likelihood=with_floor_for(likelihood, source.summary))
        return Request(settings, source, _with_known_noise(parts), is_for_svgp=is_for_svgp)


def _select_for_any_model(request: Request) -> Selection:
    """Returns a selection that needs nothing of our own models: no neighbours, no added terms."""
    settings = request.settings._replace(family=functions_alone(request.settings.family))
    request = request._replace(settings=settings)
    return select_for_svgp(request) if request.is_for_svgp else select_for_sgpr(request)


def _build(request: Request, keep_values: bool) -> SelectedSGPR | SVGP:
    build = build_svgp if request.is_for_svgp else build_sgpr
    return build(request, keep_values)


def _request_for_swap(settings: Settings, model: GPModel, data: object) -> Request:
    """Returns the request for a model like `model`, on copies of its parts."""
    source = source_for_swap(model, data, settings.progress)
    is_svgp = isinstance(model, gpflow.models.svgp.SVGP_deprecated)
    settings = _for_an_svgp(settings) if is_svgp else settings
    old = ModelParts(base_kernel(model.kernel), model.likelihood, model.mean_function)
    _check(settings, source, old)
    parts = _with_known_noise(copied_parts(old, source))
    warn_of_what_is_lost(model)
    warm_start = warm_start_from(model, settings, source, has_same_rows=data is None)
    return Request(settings, source, parts, warm_start, is_for_svgp=is_svgp)


def _for_an_svgp(settings: Settings) -> Settings:
    if isinstance(settings.family, Hybrid) and settings.family.neighbours:
        raise ValueError(
            f"neighbours={settings.family.neighbours} needs an SGPR, and so a Gaussian likelihood. "
            "For an SVGP or another likelihood, leave neighbours out."
        )
    return settings._replace(family=functions_alone(settings.family))


def _check(settings: Settings, source: Source, parts: ModelParts) -> None:
    """
    Raises, before any work is done, if the settings, the rows and the parts do not fit together.
    """
    family = settings.family
    kernel = parts.kernel
    if isinstance(kernel, gpflow.kernels.MultioutputKernel):
        raise TypeError(
            f"{type(kernel).__name__} has several outputs. Select with the kernel inside it: the "
            "columns of Y share that, or use Coregion."
        )
    check_likelihood(parts.likelihood)
    if isinstance(family, PureFamily):
        family.check_kernel(kernel)
        require_enough(family, settings.budget or 0, family.max_candidates)
    check_noise(parts.likelihood, source.rows and source.rows.size)
    summary = source.summary
    rows = summary.sample
    num_inputs, num_outputs = source.columns.widths
    require_memory(
        8 * (num_inputs + num_outputs) ** 2,
        f"Summing {num_inputs + num_outputs:,} columns of X and Y",
        "Pass fewer.",
    )
    for term in terms_of(kernel):
        for factor in term.factors:
            dimension = len(active_columns(factor, num_inputs)) + 1
            sphere = sphere_of(factor)
            if sphere is not None:  # This refuses a shape that is not positive definite.
                sphere.live_degrees(dimension, 0)
    check_inputs(kernel, np.r_[rows.X, [summary.inputs.lowest, summary.inputs.highest]])
    if not isinstance(parts.likelihood, Gaussian):
        check_per_row(parts.likelihood, source.num_rows)
    if getattr(family, "neighbours", None) and any(each is not None for each in source.variables):
        raise ValueError(
            "Neighbours are found once, so they cannot follow rows in a tf.Variable. Pass arrays, "
            "or leave neighbours out."
        )
    family.empty_basis(kernel, summary.inputs)  # It refuses a kernel or a box that does not fit.
    check_mean(parts.mean, rows.X, num_outputs)
    if has_rule(kernel):
        by_rule = matrices.matrix(NumpyReader(), terms_of(kernel), rows.X[:32])
        error = np.abs(kernel(as_model_float(rows.X[:32])) - by_rule).max()
        if error > 1e-4 * np.abs(by_rule).max():
            raise ValueError(
                "The registered rule gives other values than the kernel itself. Correct the rule."
            )


def _with_known_noise(parts: ModelParts) -> ModelParts:
    """Returns the parts with any array of variances frozen, in a copy. GPflow would train it."""
    if not (is_per_row(parts.likelihood) and is_trainable(noise_parameter(parts.likelihood))):
        return parts
    likelihood = independent_copy(parts.likelihood)
    gpflow.set_trainable(likelihood, False)
    return parts._replace(likelihood=likelihood)


def _warn_of_hidden_variables(request: Request) -> None:
    """Warns of trainable variables that the parts read, and that GPflow's optimisers cannot see."""
    kernel, likelihood, mean = request.parts
    X = as_model_float(request.source.summary.sample.X[:2])
    calls: list[tuple[str, tf.Module, Callable[[tf.Tensor], tf.Tensor]]] = [
        ("kernel", kernel, kernel),
        ("mean function", mean, mean),
    ]
    if isinstance(likelihood, Gaussian) and not is_per_row(likelihood):
        calls.append(("likelihood", likelihood, likelihood.variance_at))
    for name, module, function in calls:
        read = variables_read_by([module], functools.partial(function, X))
        known = {id(variable_of(each)) for each in leaves(request.parts)}
        if any(id(variable_of(each)) not in known for each in read):
            warn(
                f"The {name} reads trainable variables that GPflow cannot see, as those of a Keras "
                "3 layer or of a closure are. So fit leaves them as they are. Use a layer from "
                "tf_keras, hold the variables as attributes, or train them in your own loop. To "
                "keep them as they are, freeze them."
            )

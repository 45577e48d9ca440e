"""Scores the candidates, picks M of them, and makes a model."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import gpflow
import numpy as np
from gpflow.kernels import Kernel
from gpflow.likelihoods import Gaussian

from .candidates import Candidates, ScoreTable
from .criteria import LOG_SCORES
from .evidence import Search
from .families.base import SelectedFeatures
from .families.family import Family
from .families.indices import row_keys
from .inputs import gaussian_noise, positive_integer, require_memory, warn
from .kernels import base_kernel
from .means import check_mean
from .model import SelectedSGPR
from .optimizer import MAX_ITERATIONS
from .parts import Parts, leaves, needs_rows, restored_on_error
from .scale import warn_about_scale
from .selection import Selection, require_enough, select_in_one_pass
from .sources import Source, as_source
from .training import train, train_on_sample

_CRITERIA = ("evidence", "truncation", *LOG_SCORES)
_NOISE_VARIANCE = 0.1


@dataclass(frozen=True)
class Selector:
    """
    Selects `num_inducing` basis functions of a family.

    Wherever a method takes `data`, that is `(X, Y)` in memory, memory-mapped or as Dask arrays,
    or a `tf.data.Dataset` of `(X, Y)` batches.

    :param family: `HilbertSpace()`, `FourierFeatures()` or `SphericalHarmonics()`.
    :param criterion: "evidence", "truncation", "no_data", "no_prior", "in_between",
        "information_gain", or a function from `Candidates` to one score for each.
    :param progress: Whether long work shows a progress bar. It never goes to a file or a pipe.
    """

    family: Family
    num_inducing: int
    criterion: str | Callable[[Candidates], Any] = "evidence"
    _: KW_ONLY
    progress: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.family, Family):
            raise TypeError(
                f"Unknown family {self.family!r}. Pass an instance: HilbertSpace(), "
                "FourierFeatures() or SphericalHarmonics()."
            )
        if not callable(self.criterion) and self.criterion not in _CRITERIA:
            raise ValueError(
                f"Unknown criterion {self.criterion!r}. Choose one of {', '.join(_CRITERIA)}, or "
                "pass a function."
            )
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
        likelihood: Gaussian | None = None,
    ) -> SelectedFeatures:
        """The selected inducing variable. The kernel is left unchanged."""
        parts = _parts(kernel, noise_variance, mean_function, likelihood)
        return self._choose(as_source(data, self.progress), parts)[0].basis.inducing_variable()

    def score(
        self,
        data: Any,
        kernel: Kernel,
        *,
        noise_variance: float = _NOISE_VARIANCE,
        mean_function: Any = None,
        likelihood: Gaussian | None = None,
    ) -> ScoreTable:
        """Every candidate's index, prior weight, projection and score, and which are selected."""
        parts = _parts(kernel, noise_variance, mean_function, likelihood)
        selection, _ = self._choose(as_source(data, self.progress), parts)
        scored = selection.scored()
        candidates = scored.candidates
        return ScoreTable(
            indices=candidates.indices,
            prior_weight=candidates.prior_weight,
            projection=candidates.projection,
            score=scored.score,
            selected=np.isin(row_keys(candidates.indices), row_keys(selection.basis.indices)),
            criterion="custom" if callable(self.criterion) else self.criterion,
            _basis=candidates._basis,
        )

    def build(
        self,
        data: Any,
        kernel: Kernel,
        noise_variance: float = _NOISE_VARIANCE,
        mean_function: Any = None,
        *,
        likelihood: Gaussian | None = None,
    ) -> SelectedSGPR:
        """
        An untrained SGPR on `kernel`, sharing its parameters.

        It starts at the values passed in, and a noise variance of 0.1 by default. With "evidence"
        alone, if a trial shows that training from there would fall short, it starts at the values
        that the search found.
        """
        parts = _parts(kernel, noise_variance, mean_function, likelihood)
        return self._build(as_source(data, self.progress), parts, keep_values=False)

    def fit(
        self,
        data: Any,
        kernel: Kernel,
        noise_variance: float = _NOISE_VARIANCE,
        mean_function: Any = None,
        *,
        likelihood: Gaussian | None = None,
        max_iterations: int = MAX_ITERATIONS,
    ) -> SelectedSGPR:
        """
        Builds an SGPR on `kernel` and trains it, in place, with `gpflow.optimizers.Scipy`.

        The optimiser's outcome is `model.optimizer_result`.
        """
        positive_integer("max_iterations", max_iterations)
        parts = _parts(kernel, noise_variance, mean_function, likelihood)
        source = as_source(data, self.progress)
        with restored_on_error(parts):
            selection, search = self._choose(source, parts, for_model=True)
            if search is not None:
                search.assign()
            summary, basis = source.summary, selection.basis
            if _features_train(selection, parts) and not (summary.is_complete and source.rows):
                train_on_sample(basis, parts, summary, max_iterations)
            model = self._model(source, parts, selection)
            loss = None if search is None else search.loss
            model.optimizer_result = train(model, summary, max_iterations, self.progress, loss)
        return model

    def swap(self, model: gpflow.models.SGPR, *, keep_values: bool = True) -> SelectedSGPR:
        """
        A new SGPR on the data of `model`, with copies of its kernel, likelihood and mean function.

        `model` is left untouched. The copies keep its values, unless the kernel's are all
        still GPflow's default of 1: then they start as in `build`.

        :param keep_values: If false, the copies start as in `build` whatever their values.
        """
        if not isinstance(model, gpflow.models.sgpr.SGPR_deprecated):
            raise TypeError(
                f"swap takes a gpflow.models.SGPR, not {type(model).__name__}. For other models, "
                "pass the result of select as their inducing_variable."
            )
        parts = Parts(base_kernel(model.kernel), model.likelihood, model.mean_function)
        source = as_source(model.data, self.progress)
        keep_values = keep_values and not _is_stock(parts.kernel)
        return self._build(source, gpflow.utilities.deepcopy(parts), keep_values)

    def _choose(
        self, source: Source, parts: Parts, for_model: bool = False
    ) -> tuple[Selection, Search | None]:
        if for_model and source.rows is None and (reason := needs_rows(parts)):
            raise ValueError(f"{reason} needs the rows in memory. Pass arrays, or do without it.")
        summary, searches = source.summary, self.criterion == "evidence"
        require_enough(self.family, self.num_inducing, self.family.max_candidates)
        width = summary.X.shape[1] + summary.Y.shape[1]
        require_memory(8 * width**2, f"Summing {width:,} columns of X and Y", "Pass fewer.")
        domain = self.family._domains(parts.kernel, summary.inputs, explore=False)[0]
        check_mean(parts.mean, summary.X, summary.Y.shape[1])
        warn_about_scale(domain, parts, summary, starts_afresh=searches)
        if not searches:
            budget = self.num_inducing
            return select_in_one_pass(self.family, self.criterion, budget, source, parts), None
        search = Search(self.family, source, parts)
        return search.select(self.num_inducing), search

    def _build(self, source: Source, parts: Parts, keep_values: bool) -> SelectedSGPR:
        with restored_on_error(parts):
            selection, search = self._choose(source, parts, for_model=True)
            will_freeze = source.rows is None and _features_train(selection, parts)
            if search is None and will_freeze:
                warn(
                    "Training the kernel's weights needs the rows, so they are now frozen at their "
                    "present values. Selector.fit trains them on a sample first."
                )
            if search is not None and (will_freeze or search.shortfall()):
                if keep_values:
                    _warn_of_shortfall(search.anchor())
                    selection = search.selection
                else:
                    search.assign()
            return self._model(source, parts, selection)

    def _model(self, source: Source, parts: Parts, selection: Selection) -> SelectedSGPR:
        origin = self.family, self.criterion == "evidence"
        return SelectedSGPR(source, parts, selection.basis.inducing_variable(), origin)


def _parts(kernel: Any, noise_variance: Any, mean: Any, likelihood: Any) -> Parts:
    if likelihood is None:
        remedy = "For any other noise, pass likelihood=gpflow.likelihoods.Gaussian(...)."
        likelihood = gaussian_noise(noise_variance, remedy)
    elif noise_variance is not _NOISE_VARIANCE:
        raise ValueError("noise_variance and likelihood both set the noise. Pass only one of them.")
    elif not isinstance(likelihood, Gaussian):
        raise TypeError(
            f"likelihood must be Gaussian, not {type(likelihood).__name__}. For another, leave it "
            "out, and pass the result of select to gpflow.models.SVGP."
        )
    return Parts(base_kernel(kernel), likelihood, gpflow.functions.Zero() if mean is None else mean)


def _features_train(selection: Selection, parts: Parts) -> bool:
    return any(each.trainable for each in selection.basis.feature_parameters(parts.kernel))


def _is_stock(kernel: Kernel) -> bool:
    values = [leaf.numpy() for leaf in leaves(kernel) if leaf.trainable]
    return bool(values) and all(np.allclose(each, 1.0) for each in values)


def _warn_of_shortfall(shortfall: float) -> None:
    if shortfall > 0.05:
        warn(
            f"The new model keeps your values. Training on from them stops about {shortfall:.2g} "
            "nats a target short of what the search found. To start there, pass keep_values=False."
        )

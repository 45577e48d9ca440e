"""What `Selector.swap` takes from a user's model, and what it must say that it leaves behind."""

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.models import GPModel
from gpflow.models.gpr import GPR_deprecated
from gpflow.models.sgpr import SGPR_deprecated
from gpflow.models.svgp import SVGP_deprecated

from ..data.reading import as_source
from ..data.sources import Source
from ..features.family import Family
from ..hybrid.model import HybridSGPR
from ..sgpr.model import SelectedSGPR
from ..sgpr.parts import ModelParts
from ..sgpr.selection import WarmStart
from ..utilities.checks import warn
from ..utilities.copying import independent_copy
from ..utilities.parameters import as_model_float, has_prior, leaves, variable_of
from .building import Settings
from .nearest.model import NeighbourGP

_STOCK_MODULES = GPR_deprecated.__module__, SGPR_deprecated.__module__, SVGP_deprecated.__module__


def source_for_swap(model: GPModel, data: object, progress: bool) -> Source:
    """Returns the rows of the new model, after checking that `model` can be swapped."""
    if not isinstance(model, SVGP_deprecated | SGPR_deprecated | GPR_deprecated | NeighbourGP):
        raise TypeError(
            f"swap takes a gpflow.models.GPR, SGPR or SVGP, not {type(model).__name__}. For "
            "other models, pass the result of select as their inducing_variable."
        )
    if data is not None:
        is_multioutput = isinstance(model.kernel, gpflow.kernels.MultioutputKernel)
        return as_source(data, progress, getattr(model, "columns", None), is_multioutput)
    if isinstance(model, SVGP_deprecated):
        raise TypeError("An SVGP does not hold its rows. Call swap(model, data=(X, Y)).")
    if not isinstance(model, SelectedSGPR | NeighbourGP):
        return as_source(model.data, progress)
    source = as_source((*model.data, model.rows().weights), progress)
    source.columns = model.columns
    return source


def copied_parts(old: ModelParts, source: Source) -> ModelParts:
    """Returns a copy of the parts, or raises if it would still read a parameter of the old ones."""
    copy = independent_copy(old)
    X = as_model_float(source.summary.sample.X[:2])
    with tf.GradientTape() as tape:
        copy.kernel(X)
        copy.mean(X)
    if {id(variable_of(each)) for each in leaves(old)} & set(map(id, tape.watched_variables())):
        raise ValueError(
            "The kernel or the mean function reads a parameter from outside itself, so a copy "
            "would go on reading the old model's. Read it through self, or use Selector.build."
        )
    return copy


def warm_start_from(
    model: GPModel, settings: Settings, source: Source, has_same_rows: bool
) -> WarmStart:
    """Returns the model's inducing points and, if its search can be resumed, its added terms."""
    inducing = getattr(model, "inducing_variable", None)
    Z = getattr(getattr(inducing, "inducing_variables", [inducing])[0], "Z", None)
    warm_start = WarmStart()
    if Z is not None and Z.shape[1:] == source.summary.sample.X.shape[1:]:
        warm_start = WarmStart(np.array(Z.numpy(), np.float64))
    if has_same_rows and settings.budget is None and _has_search_to_resume(model, settings.family):
        added = {name: getattr(model.kernel, name) for name in model.kernel.optional_names()}
        return warm_start._replace(
            added_terms=tuple(independent_copy(added).items()), starts_mean=False
        )
    return warm_start


def _has_search_to_resume(model: GPModel, family: Family) -> bool:
    """Returns whether this family has searched much the same rows for the model already."""
    is_ours = isinstance(model, HybridSGPR) and model.is_much_as_searched()
    return is_ours and repr(model.origin.family) == repr(family)


def has_default_values(kernel: gpflow.kernels.Kernel) -> bool:
    """Returns whether every trainable parameter is still at GPflow's default of 1."""
    values = [leaf.numpy() for leaf in leaves(kernel) if leaf.trainable]
    return bool(values) and all(np.allclose(each, 1.0) for each in values)


def warn_of_what_is_lost(model: GPModel) -> None:
    """Warns if the model has anything, beside its inducing points, that the new one will lack."""
    lost = []
    kind = type(model)
    if kind.__module__ not in _STOCK_MODULES and not kind.__module__.startswith("gpflow_select."):
        lost.append(f"its class, {kind.__name__}")
    replaced = [n for n, v in vars(model).items() if callable(v) and hasattr(kind, n)]
    lost += [f"its own {name}" for name in replaced]
    if any(map(has_prior, leaves([getattr(model, "inducing_variable", None)]))):
        lost.append("the prior on its inducing points")
    if isinstance(model, SVGP_deprecated):
        settings = {
            "q_diag=True": len(model.q_sqrt.shape) == 2,
            "whiten=False": not model.whiten,
            "a frozen q_mu or q_sqrt": not (model.q_mu.trainable and model.q_sqrt.trainable),
        }
        lost += [name for name, is_set in settings.items() if is_set]
    if lost:
        warn(
            f"swap does not keep this of the old model: {'; '.join(lost)}. To keep it, build the "
            "model yourself, from features = Selector.select(...) and kernel_for(kernel, features)."
        )


def refuse_overrides(model: GPModel) -> None:
    """Raises if the model's class changes what a method of GPflow's does."""
    kinds = type(model).__mro__
    is_stock = [each.__module__.startswith(("gpflow.", "gpflow_select.")) for each in kinds]
    first = is_stock.index(True)
    overrides = sorted(
        name
        for each in kinds[:first]
        for name in vars(each)
        if hasattr(kinds[first], name) and not name.startswith(("__", "_abc_"))
    )
    if overrides:
        raise TypeError(
            f"{kinds[0].__name__} overrides {', '.join(overrides)}, which swap would drop. Build "
            "your class from features = Selector.select(...) and kernel_for(kernel, features)."
        )

"""One fit of the sweep."""

import gc
import time
import warnings
from typing import Any, NamedTuple

import gpflow
import numpy as np

import gpflow_select as gs
from gpflow_select.kernels.funk_hecke import shell_size
from gpflow_select.kernels.spheres import sphere_of

from . import problems
from .protocol import Rows, fit_exact, fit_peer, matern, scores
from .timing import compiling

CRITERIA = ("truncation", "no_data", "no_prior", "in_between", "evidence")
EXACT, PEER = "exact/gp", "peer/inducing_points"
HILBERT, HYBRID = "hsgp/evidence", "hybrid/evidence"
RIVALS = ("vish/phase_truncation", PEER)
MATCHED = ("vff/no_data_matched", "vish/no_data_matched")
"""no_data with as many functions as truncation has, where that cannot meet the budget."""
METHODS = (*(f"{f}/{c}" for f in ("hsgp", "vff", "vish") for c in CRITERIA), *MATCHED, *RIVALS)


class Cell(NamedTuple):
    dataset: str
    method: str
    budget: int
    """0 is automatic."""
    split: int


def run(cell: Cell) -> dict[str, Any]:
    """The cell's record. A fit that raises, or predicts a non-number, is recorded as failed."""
    train, test = problems.rows(cell.dataset, cell.split)
    gc.collect()  # A full collection takes as long as a small fit, whoever left the garbage.
    try:
        with warnings.catch_warnings(), compiling() as durations:
            warnings.simplefilter("ignore")
            start = time.process_time()
            model, num_inducing = fit(cell, train)
            seconds = time.process_time() - start
            compilation = sum(durations)
            measured = scores(model, test)
        if not np.isfinite(list(measured.values())).all():
            raise FloatingPointError("the predictions are not finite")
    except Exception as error:
        return cell._asdict() | {"failed": f"{type(error).__name__}: {error}"[:300]}
    return cell._asdict() | {
        "failed": None,
        "num_inducing": num_inducing,
        "seconds": seconds,
        "compilation": compilation,
        "iterations": int(model.optimizer_result.nit),
        "converged": bool(model.optimizer_result.success),
        "seasons": _count_seasons(model) if cell.method == HYBRID else 0,
        **measured,
    }


def _count_seasons(model: Any) -> int:
    return sum("season" in name for name in model.kernel.optional_names())


def family_and_kernel(name: str, num_inputs: int) -> tuple[Any, gpflow.kernels.Kernel]:
    if name in ("hsgp", "hybrid"):
        return gs.HilbertSpace() if name == "hsgp" else gs.Hybrid(), matern(num_inputs)
    if name == "vff":
        return gs.FourierFeatures(), gs.additive(gpflow.kernels.Matern52, num_inputs)
    kind, _, basis = name.partition("_")
    weights = np.ones(num_inputs)
    kernel = gpflow.kernels.ArcCosine(order=1, weight_variances=weights)
    if kind == "ntk":
        kernel = gs.NTK(3, weight_variances=weights)
    return gs.SphericalHarmonics(basis or "gpfy"), kernel


def _with_live_functions(
    criterion: str, train: Rows, kernel: gpflow.kernels.Kernel, budget: int, seed: int
) -> tuple[Any, int]:
    """
    Fits phase truncation to degree 4 or 8, with the number of live functions nearest the budget.

    Selected phases get as many as it has to degree 8, which can reach every budget.
    """
    dimension = train[0].shape[1] + 1
    degree = 4 if criterion == "live_4" else 8
    sizes = np.array([shell_size(dimension, each) for each in range(degree + 1)])
    counts = np.minimum(sizes, np.arange(1, budget + 1)[:, None])
    live = counts[:, sphere_of(kernel).live_degrees(dimension, degree)].sum(axis=1)
    best = np.argmin(np.abs(live - budget))
    if criterion == "live_selected":
        selector = gs.Selector(gs.SphericalHarmonics("phases"), int(live[best]), progress=False)
        return selector.fit(train, kernel), int(live[best])
    total = int(counts[best].sum())
    rival = gs.fit_phase_truncation(train, kernel, total, max_degree=degree, seed=seed)
    return rival, rival.num_live


def fit(cell: Cell, train: Rows) -> tuple[Any, int]:
    name, criterion = cell.method.split("/")
    budget = cell.budget
    if name == "peer":
        return fit_peer(train, budget, cell.split), budget
    if name == "exact":
        return fit_exact(train), len(train[0])
    family, kernel = family_and_kernel(name, train[0].shape[1])
    if criterion == "inducing_points":
        return fit_peer(train, budget, cell.split, kernel), budget
    if criterion == "phase_truncation":
        rival = gs.fit_phase_truncation(train, kernel, budget, seed=cell.split)
        return rival, rival.num_inducing
    if criterion.startswith("live"):
        return _with_live_functions(criterion, train, kernel, budget, cell.split)
    if name == "vff" and criterion in ("truncation", "no_data_matched") and budget <= 32:
        budget += 1  # Between two reachable budgets, the paper takes the larger of these.
    if criterion == "no_data_matched":
        budget = gs.Selector(family, budget, "truncation").select(train, kernel).num_inducing
        criterion = "no_data"
    model = gs.Selector(family, budget or None, criterion, progress=False).fit(train, kernel)
    return model, int(model.inducing_variable.num_inducing)

"""Plots of what a model has learnt. Matplotlib is imported only when it is needed."""

import types
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel
from gpflow.likelihoods import Likelihood
from gpflow.models import GPModel
from numpy.typing import ArrayLike

from ..data.reading import as_source
from ..data.rows import Rows
from ..features.multioutput import latent_kernels, users_kernel
from ..features.summands import listed_terms
from ..fitting.svgp.likelihoods import LABELLING, has_known_rows
from ..kernels.globe import OnGlobe
from ..kernels.seasons import periods_of
from ..kernels.terms import active_columns, columns_of, signal_terms, terms_of
from ..utilities.arrays import NumpyArray
from ..utilities.parameters import as_model_float
from .terms import predict_terms

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# These are about what a figure of the default size can show.
_LINE_POINTS = 1500

_MAP_SIDE = 120

_SHOWN_ROWS = 5000

_SHOWN_CYCLES = 3

_COLOUR = "tab:blue"


def plot_fit(
    model: GPModel,
    data: object = None,
    *,
    limits: ArrayLike | None = None,
    axes: "Axes | Sequence[Axes] | None" = None,
) -> "Figure":
    """
    Draws a model of one or two inputs, and returns the Matplotlib figure.

    With one input: the rows, the mean, and 95% bands for f and for y. With two: maps of the mean
    and of its standard deviation. Other likelihoods are shown in the units of Y. Of several
    outputs, it shows the first. Of several classes, it shows the probabilities.

    :param data: The rows to show, for a model that does not hold them.
    :param limits: A (lower, upper) pair for each input. By default, the range of the rows.
    :param axes: Matplotlib axes to draw on: one for one input, and two for two.
    """
    rows = _rows_of(model, data)
    columns = _columns(users_kernel(model.kernel), rows)
    if len(columns) not in (1, 2):
        raise ValueError(
            f"plot_fit draws one input or two, and this kernel reads {len(columns)}. For a sum, "
            "use plot_terms."
        )
    X = as_model_float(_grid(rows, columns, limits))
    columns = _across_and_up(model.kernel, columns, rows)
    if axes is None:
        axes = pyplot("plot_fit").subplots(
            1, len(columns), figsize=(11, 4.2), layout="constrained"
        )[1]
    first, *rest = flat_axes(axes)
    names = [_name(model, column, rows) for column in columns]
    if isinstance(model.likelihood, LABELLING):
        _draw_classes([first, *rest], X.numpy()[:, columns], model.predict_y(X)[0].numpy(), names)
        return cast("Figure", first.figure)
    middle, low, high = _mean_and_band(model, X)
    X = X.numpy()
    if len(columns) == 2:
        maps = ("mean", middle), ("standard deviation", np.abs(high - low) / 3.92)
        for axis, (title, values) in zip([first, *rest], maps, strict=False):
            _draw_map(axis, X[:, columns], values, names, title)
            axis.plot(*rows.X[:500, columns].T, "k.", markersize=1.5, alpha=0.5)
        return cast("Figure", first.figure)

    x = X[:, columns[0]]
    if _has_band_for_y(model.likelihood):
        reach = 1.96 * np.sqrt(model.predict_y(X)[1][:, 0])
        first.fill_between(
            x, middle - reach, middle + reach, color=_COLOUR, alpha=0.15, lw=0, label="95% of y"
        )
    first.fill_between(x, low, high, color=_COLOUR, alpha=0.3, lw=0, label="95% of the mean")
    first.plot(rows.X[:, columns[0]], rows.Y[:, 0], "k.", markersize=2, alpha=0.6, label="data")
    first.plot(x, middle, color=_COLOUR, lw=1.2, label="mean")
    first.set(xlabel=names[0], ylabel="y")
    first.legend()
    return cast("Figure", first.figure)


def _mean_and_band(model: GPModel, X: tf.Tensor) -> list[NumpyArray]:
    """Returns the mean of the first output in the units of Y, and the ends of its 95% band."""
    mean, variance = model.predict_f(X)
    values = [mean + z * variance**0.5 for z in (0, -1.96, 1.96)]
    if not isinstance(model.likelihood, gpflow.likelihoods.SwitchedLikelihood):
        values = [model.likelihood.conditional_mean(X, each) for each in values]
    return [each.numpy()[:, 0] for each in values]


def _has_band_for_y(likelihood: Likelihood) -> bool:
    is_gaussian = isinstance(likelihood, gpflow.likelihoods.Gaussian)
    return (is_gaussian and not has_known_rows(likelihood)) or (likelihood.latent_dim or 1) > 1


def _draw_classes(axes: list["Axes"], X: NumpyArray, chances: NumpyArray, names: list[str]) -> None:
    if X.shape[1] == 2:
        maps = {"most probable class": chances.argmax(axis=1), "its probability": chances.max(1)}
        for axis, (title, values) in zip(axes, maps.items(), strict=False):
            _draw_map(axis, X, values, names, title)
        return
    axes[0].plot(X[:, 0], chances, label=[f"class {n}" for n in range(chances.shape[1])])
    axes[0].set(xlabel=names[0], ylabel="probability")
    axes[0].legend()


def plot_terms(
    model: GPModel,
    data: object = None,
    *,
    added: bool = False,
    axes: "Axes | Sequence[Axes] | None" = None,
) -> "Figure":
    """
    Draws each term of the kernel's sum with its 95% band, and returns the Matplotlib figure.

    A term of two inputs is a map. One of more is drawn along its first, with the others at their
    medians. A season is drawn over its last three cycles. `White` terms are left out.

    :param data: The training rows, for a model that does not hold them.
    :param added: Whether the terms that the hybrid added are drawn apart.
    :param axes: Matplotlib axes to draw on, one for each term.
    """
    rows = _rows_of(model, data)
    shown = [
        (n, k)
        for n, (_, k, _) in enumerate(listed_terms(model.kernel, added))
        if not all(t.is_noise for t in terms_of(k))
    ]
    if axes is None:
        size = 10, 0.5 + 2.3 * len(shown)
        axes = pyplot("plot_terms").subplots(len(shown), figsize=size, layout="constrained")[1]
    for axis, (number, kernel) in zip(flat_axes(axes), shown, strict=False):
        columns = _columns(kernel, rows) or [0]
        columns = columns if len(columns) == 2 else columns[:1]
        X = _grid(rows, columns, _last_cycles(kernel, rows, columns))
        term = predict_terms(model, X, added)[number]
        columns = _across_and_up(kernel, columns, rows)
        names = [_name(model, each, rows) for each in columns]
        mean = term.mean.numpy()[:, 0]
        reach = 1.96 * np.sqrt(term.variance[:, 0])
        if len(columns) == 2:
            _draw_map(axis, X[:, columns], mean, names, term.name)
            continue
        axis.fill_between(
            X[:, columns[0]], mean - reach, mean + reach, color=_COLOUR, alpha=0.3, lw=0
        )
        axis.plot(X[:, columns[0]], mean, color=_COLOUR, lw=1.2)
        axis.set(xlabel=names[0], title=term.name)
    return cast("Figure", flat_axes(axes)[0].figure)


def _rows_of(model: GPModel, data: object) -> Rows:
    if data is None and not getattr(model, "has_rows", "data" in vars(model)):
        raise ValueError("This model does not hold its rows. Pass them as data=(X, Y).")
    data = model.data if data is None else data
    allows_missing = isinstance(model.kernel, gpflow.kernels.MultioutputKernel)
    summary = as_source(data, False, getattr(model, "columns", None), allows_missing).summary
    sample = summary.sample
    ends = np.r_[sample.X.argmin(axis=0), sample.X.argmax(axis=0)]
    return sample.take(np.union1d(np.arange(min(_SHOWN_ROWS, sample.size)), ends))


def _columns(kernel: Kernel, rows: Rows) -> list[int]:
    terms = [term for each in latent_kernels(kernel) for term in signal_terms(each)]
    return columns_of(terms, rows.X.shape[1])


def _globe_columns(kernel: Kernel, width: int) -> tuple[int, ...]:
    """Returns the columns of latitude and longitude, or none if the kernel is not on the globe."""
    globes = [f for term in terms_of(kernel) for f in term.factors if isinstance(f, OnGlobe)]
    return active_columns(globes[0], width) if globes else ()


def _across_and_up(kernel: Kernel, columns: list[int], rows: Rows) -> list[int]:
    """Returns the columns in the order of a plot's axes, which puts north up on the globe."""
    return list(_globe_columns(kernel, rows.X.shape[1])[::-1]) or columns


def _name(model: GPModel, column: int, rows: Rows) -> str:
    labels = model.columns.labels[0] if hasattr(model, "columns") else None
    if labels is not None:
        return str(labels[column])
    places = _globe_columns(model.kernel, rows.X.shape[1])
    return dict(zip(places, ("latitude", "longitude"), strict=False)).get(column, f"input {column}")


def _last_cycles(kernel: Kernel, rows: Rows, columns: list[int]) -> tuple[float, float] | None:
    """Returns the range of a season's last few cycles, or None for any other kernel."""
    periods = [period for _, period in periods_of(kernel, rows.X.shape[1])]
    if not periods or len(columns) > 1:
        return None
    x = rows.X[:, columns[0]]
    period = max(periods)
    return max(x.max() - _SHOWN_CYCLES * period, x.min()), x.max()


def _grid(rows: Rows, columns: list[int], limits: ArrayLike | None) -> NumpyArray:
    """Returns rows that run over a grid on `columns`, with the other columns at their medians."""
    own = rows.X[:, columns]
    limits = (
        np.c_[own.min(axis=0), own.max(axis=0)]
        if limits is None
        else np.broadcast_to(limits, (len(columns), 2))
    )
    lines = [
        np.linspace(pair[0], pair[1], _LINE_POINTS if len(columns) == 1 else _MAP_SIDE)
        for pair in limits
    ]
    X = np.tile(
        np.quantile(rows.X, 0.5, axis=0, method="nearest"), (len(lines[0]) ** len(lines), 1)
    )
    X[:, columns] = np.stack(np.meshgrid(*lines), axis=-1).reshape(len(X), -1)
    return X


def _draw_map(
    axis: "Axes", X: NumpyArray, values: NumpyArray, names: list[str], title: str
) -> None:
    mesh = axis.pcolormesh(
        *(each.reshape(_MAP_SIDE, -1) for each in (*X.T, values)), shading="gouraud"
    )
    axis.set(xlabel=names[0], ylabel=names[1], title=title)
    axis.figure.colorbar(mesh, ax=axis)


def pyplot(needed_by: str) -> types.ModuleType:
    """Returns `matplotlib.pyplot`, or raises with the command that installs it."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(f"{needed_by} needs Matplotlib: pip install matplotlib") from error
    return plt


def flat_axes(axes: object) -> list["Axes"]:
    """Returns one of Matplotlib's axes, or any grid of them, as a list."""
    return list(np.asarray(axes).flat)

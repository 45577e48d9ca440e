"""Plots of a table of scores, with the chosen features marked."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np

from ..features.score_table import ScoreTable
from ..features.spherical.globe import GlobeBlock
from ..utilities.arrays import NumpyArray
from .plots import flat_axes, pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DECADES = 12
"""The number of decades of scores that are shown. The rest is round-off."""
_CHOSEN = "#d62728"


def plot_selection(table: ScoreTable, *, axes: "Axes | Sequence[Axes] | None" = None) -> "Figure":
    """
    Draws the result of `Selector.score`, and returns the Matplotlib figure.

    One panel has each candidate's score against its frequency or degree. With two inputs a second
    maps the scores over both, and with more it shows what each chosen feature does in each input.
    On the globe the second has degree against order. For the hybrid, a last panel shows the points
    in their first two inputs.

    :param axes: One or two Matplotlib axes to draw on. With one, only the first panel is drawn.
    """
    if not isinstance(table, ScoreTable):
        raise TypeError(
            "plot_selection takes a table of scores. Pass selector.score(data, kernel)."
        )
    panels = []
    features = _features_of(table)
    if features.selected.any():
        by_input = features.levels.by_input
        is_grid = by_input.shape[1] == 2 and len(np.unique(by_input, axis=0)) == len(by_input)
        panels.append((_draw_scores, features))
        if features.levels.name == GlobeBlock.level_name:
            panels.append((_draw_orders, features))
        elif by_input.shape[1] and (np.ptp(by_input, axis=1).any() or len(flat_axes(axes)) > 1):
            panels.append((draw_grid if is_grid else _draw_inputs, features))
    if table.Z is not None and len(table.Z):
        panels.append((_draw_points, table))
    if axes is None:
        size = 5.5 * len(panels) + 0.5, 4
        axes = pyplot("plot_selection").subplots(
            1, len(panels), figsize=size, layout="constrained"
        )[1]
    for axis, (draw, shown) in zip(flat_axes(axes), panels, strict=False):
        draw(axis, shown)
    return cast("Figure", flat_axes(axes)[0].figure)


def _features_of(table: ScoreTable) -> ScoreTable:
    names = "indices", "prior_weight", "projection", "score", "selected", "blocks"
    return replace(table, **{name: getattr(table, name)[table.blocks >= 0] for name in names})


def _draw_points(axis: "Axes", table: ScoreTable) -> None:
    Z = np.asarray(table.Z)
    score = table.score[table.blocks < 0]
    heights, label = (Z[:, 1], "input 1") if Z.shape[1] > 1 else (score, "score")
    axis.scatter(Z[:, 0], heights, s=12, color=_CHOSEN, lw=0)
    axis.set(xlabel="input 0", ylabel=label, title=f"{len(Z)} inducing points")


def _shown_scores(table: ScoreTable) -> tuple[NumpyArray, str]:
    """Returns scores on a log scale where that suits them, with the far tail cut off."""
    score = np.where(np.isfinite(table.score), table.score, np.nan)
    if table.criterion == "evidence":
        return np.arcsinh(score / 2) / np.log(10), "gain in the bound (signed log₁₀)"
    if table.criterion == "truncation" or np.nanmin(score) < 0 or np.nanmax(score) == 0:
        return score, "score"
    positive = score[table.selected & (score > 0)]
    floor = min(np.nanmax(score) / 10.0**_DECADES, positive.min(initial=np.inf) / 100)
    return np.log10(np.where(score > floor, score, np.nan)), "log₁₀ score"


def _draw_scores(axis: "Axes", table: ScoreTable) -> None:
    shown, label = _shown_scores(table)
    chosen = table.selected
    levels = table.levels.total.astype(float)
    for level in np.unique(levels):  # Fan out the candidates that share a level.
        sharing = np.flatnonzero(levels == level)
        if len(sharing) > 2 and np.all(table.levels.total % 1 == 0):
            levels[sharing] += np.linspace(-0.35, 0.35, len(sharing))
    axis.scatter(levels[~chosen], shown[~chosen], s=6, color="0.65", lw=0, label="candidate")
    axis.scatter(levels[chosen], shown[chosen], s=20, color=_CHOSEN, lw=0, label="selected")
    if levels.max() > max(60, 5 * np.median(levels[chosen])):
        axis.set_xscale("symlog", linthresh=10)
        axis.set_xlim(left=-0.7)
    title = f"{table.criterion}: {chosen.sum()} of {len(table)}"
    axis.set(xlabel=table.levels.name, ylabel=label, title=title)
    bottom, top = axis.get_ylim()
    axis.set_ylim(top=top + 0.12 * (top - bottom))  # room for the legend
    axis.legend(loc="upper right", ncols=2)


def draw_grid(axis: "Axes", table: ScoreTable) -> None:
    """Draws the scores over the frequencies in two inputs."""
    from matplotlib.ticker import MaxNLocator

    shown, label = _shown_scores(table)
    indices = (
        table.indices
        if table.indices.shape[1] == 2 and not table.blocks.any()
        else table.levels.by_input
    )
    lowest = indices.min(axis=0)
    chosen = indices[table.selected]
    highest = np.minimum(indices.max(axis=0), 2 * chosen.max() + 2)
    visible = (indices <= highest).all(axis=1)
    image = np.full(highest - lowest + 1, np.nan)
    image[tuple((indices[visible] - lowest).T)] = shown[visible]
    extent = lowest[0] - 0.5, highest[0] + 0.5, lowest[1] - 0.5, highest[1] + 0.5
    mesh = axis.imshow(image.T, origin="lower", extent=extent, aspect="auto")
    if image.size > 400:  # Chance near-zeros would use up the colours.
        mesh.set_clim(vmin=np.nanmedian(image))
    size = float(np.clip(600 / highest.max(), 22, 50))
    axis.scatter(chosen[:, 0], chosen[:, 1], s=size, color=_CHOSEN, edgecolors="white", lw=0.6)
    axis.set(xlabel="frequency in input 0", ylabel="frequency in input 1")
    for each in (axis.xaxis, axis.yaxis):
        each.set_major_locator(MaxNLocator(integer=True))
    axis.figure.colorbar(mesh, ax=axis, label=label)


def _draw_orders(axis: "Axes", table: ScoreTable) -> None:
    """Draws the scores of harmonics on the globe, with the sines at negative orders."""
    shown, label = _shown_scores(table)
    degrees = table.levels.total
    orders = table.indices[:, :2].sum(axis=1) * (1 - 2 * table.indices[:, 0])
    chosen = table.selected & (table.blocks == 0)
    last = int(min(1.25 * degrees[chosen].max(initial=0) + 2, degrees.max()))
    visible = (degrees <= last) & (table.blocks == 0)
    image = np.full((last + 1, 2 * last + 1), np.nan)
    image[degrees[visible], last + orders[visible]] = shown[visible]
    extent = -last - 0.5, last + 0.5, -0.5, last + 0.5
    mesh = axis.imshow(image, origin="lower", extent=extent, aspect="auto")
    size = float(np.clip(300 / (last + 1), 4, 40))
    axis.scatter(orders[chosen], degrees[chosen], s=size, color=_CHOSEN, lw=0)
    axis.set(xlabel="order (negative for a sine)", ylabel="degree")
    axis.figure.colorbar(mesh, ax=axis, label=label)


def _draw_inputs(axis: "Axes", table: ScoreTable) -> None:
    from matplotlib.ticker import MaxNLocator

    order = np.argsort(-table.score[table.selected], kind="stable")
    levels = table.levels.by_input[table.selected][order]
    image = np.ma.masked_equal(levels.T, 0)
    mesh = axis.imshow(
        image, aspect="auto", interpolation="nearest", vmin=0, vmax=levels.max() or 1
    )
    axis.set(xlabel="selected feature, best first", ylabel="input", title="inputs used")
    axis.yaxis.set_major_locator(MaxNLocator(integer=True))
    label = f"{table.levels.name} in that input"
    axis.figure.colorbar(mesh, ax=axis, label=label, ticks=MaxNLocator(integer=True))

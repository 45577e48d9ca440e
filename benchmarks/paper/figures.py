"""Test NLL and RMSE against the budget, for each family."""

import math
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

STYLES = {
    "truncation": {"color": "black", "marker": "s"},
    "no_data": {"color": "tab:blue", "marker": "o"},
    "no_data_matched": {"color": "tab:blue", "marker": "o", "fillstyle": "none", "linestyle": ""},
    "no_prior": {"color": "tab:red", "marker": "v"},
    "in_between": {"color": "tab:green", "marker": "^"},
    "evidence": {"color": "tab:orange", "marker": "D"},
    "phase_truncation": {"color": "tab:purple", "marker": "x", "linestyle": "--"},
    "inducing_points": {"color": "0.5", "marker": "+", "linestyle": ":"},
}


def draw_curves(summary: pd.DataFrame, folder: Path) -> None:
    families = summary.method.str.split("/").str[0]
    for family in sorted(set(families) - {"peer"}):
        for metric in ("nll", "rmse"):
            figure = _curves(summary[families.isin([family, "peer"])], metric)
            figure.suptitle(
                f"{family.upper()}: median test {metric.upper()}, with interquartile bands"
            )
            figure.savefig(folder / f"{family}_{metric}.png", dpi=80)


def _curves(summary: pd.DataFrame, metric: str) -> Figure:
    groups = summary.groupby("dataset", sort=False)
    num_rows = math.ceil(len(groups) / 3)
    figure = Figure(figsize=(12, 3.2 * num_rows + 0.8), layout="constrained")
    for number, (name, rows) in enumerate(groups):
        axis = figure.add_subplot(num_rows, min(len(groups), 3), number + 1)
        for method, curve in rows.groupby("method", sort=False):
            label, curve = method.split("/")[1], curve.sort_values("budget")
            M, style = curve.num_inducing, STYLES[label]
            axis.plot(M, curve[metric], label=label, markersize=4, **style)
            if style.get("linestyle") != "":
                band = curve[f"{metric}_q1"], curve[f"{metric}_q3"]
                axis.fill_between(M, *band, color=style["color"], alpha=0.13, linewidth=0)
        axis.set_xscale("log", base=2)
        axis.xaxis.set_major_formatter("{x:.0f}")
        axis.set(title=name, xlabel="M", ylabel=metric.upper())
        if metric == "rmse" and rows.rmse.max() > 5 * rows.rmse.min():
            axis.set_yscale("log")
            axis.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.yaxis.set_major_formatter("{x:g}")
            axis.yaxis.set_minor_formatter(NullFormatter())
    figure.legend(*axis.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure

"""Medians over the splits, and the figures that the paper's claims are judged by."""

from typing import Any

import numpy as np
import pandas as pd

_MEASURED = ["nll", "rmse", "num_inducing", "seconds", "iterations", "converged"]


def summarise(records: list[dict[str, Any]]) -> pd.DataFrame:
    """One row for each data set, method and budget. A failed fit counts as the worst score."""
    frame = pd.DataFrame(records)
    frame = frame.reindex(columns=frame.columns.union(_MEASURED, sort=False))
    worst = np.finfo(float).max / 4  # Quantiles cannot interpolate toward infinity.
    groups = frame.fillna({"nll": worst, "rmse": worst}).groupby(
        ["dataset", "method", "budget"], sort=False
    )
    summary = groups.agg(
        num_inducing=("num_inducing", "median"),
        fits=("split", "size"),
        failed=("failed", "count"),
        converged=("converged", lambda flags: int((flags == 1).sum())),
        seconds=("seconds", "median"),
        iterations=("iterations", "median"),
    )
    for metric in ("nll", "rmse"):
        for suffix, level in (("", 0.5), ("_q1", 0.25), ("_q3", 0.75)):
            quantile = groups[metric].quantile(level)
            summary[metric + suffix] = quantile.where(quantile < 1e100, np.inf)
    return summary.reset_index()


_COMPARISONS = [
    *(
        (f"{f}/{c}", f"{f}/no_data")
        for f in ("hsgp", "vff", "vish")
        for c in ("no_prior", "in_between", "evidence")
    ),
    ("hsgp/no_prior", "hsgp/in_between"),
    ("vff/no_prior", "vff/in_between"),
    *((f"{family}/no_data", f"{family}/truncation") for family in ("hsgp", "vff", "vish")),
    *(
        (f"vish/{c}", "vish/phase_truncation")
        for c in ("no_data", "no_prior", "in_between", "evidence")
    ),
    ("hsgp/evidence", "peer/inducing_points"),
]


def claims(summary: pd.DataFrame) -> str:
    """Each pair of methods, over the cells (data set and budget) that both were run on."""
    table = summary.pivot(index=["dataset", "budget"], columns="method")
    rows = []
    for first, second in _COMPARISONS:
        if {first, second} <= set(summary.method):
            gap = (table.nll[first] - table.nll[second]).dropna()
            rows.append(
                {
                    "first": first,
                    "second": second,
                    "cells": len(gap),
                    "ahead": (gap < -0.01).sum(),
                    "behind": (gap > 0.01).sum(),
                    "mean NLL gap": gap.mean(),
                    "median": gap.median(),
                    "least": gap.min(),
                    "most": gap.max(),
                    **{
                        f"{name} ratio": (table[name][second] / table[name][first]).median()
                        for name in ("seconds", "iterations")
                    },
                }
            )
    return str(pd.DataFrame(rows).round(3).to_markdown(index=False)) if rows else ""

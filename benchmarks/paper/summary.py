"""Medians and quartiles over the splits."""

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

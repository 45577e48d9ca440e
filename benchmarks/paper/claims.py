"""The comparisons that the paper's claims are judged by."""

from typing import Any

import pandas as pd

from .summary import summarise

_MARGIN = 0.01
"""The least gap in median NLL that counts as a lead."""

_FAMILIES = ("hsgp", "vff", "vish")
_SCORES = ("no_data", "no_prior", "in_between")
_PAIRS = [
    *((f"{f}/{c}", f"{f}/no_data") for f in _FAMILIES for c in ("no_prior", "in_between")),
    *((f"{f}/no_prior", f"{f}/in_between") for f in ("hsgp", "vff")),
    *((f"{f}/no_data", f"{f}/truncation") for f in _FAMILIES),
    ("vff/no_data_matched", "vff/truncation"),
    *((f"vish/{c}", "vish/phase_truncation") for c in (*_SCORES, "evidence")),
    *((f"{f}/evidence", f"{f}/no_data") for f in _FAMILIES),
    *((f"{f}/evidence", "peer/inducing_points") for f in _FAMILIES),
]


def compare_pairs(records: list[dict[str, Any]]) -> pd.DataFrame:
    """For each pair of methods, the first's median NLL minus the second's, over the cells."""
    rows = []
    for first, second in _PAIRS:
        if (table := _side_by_side(records, first, second)) is None:
            continue
        gap = table.nll[first] - table.nll[second]
        rows.append(
            {
                "first": first,
                "second": second,
                "cells": len(gap),
                "ahead": (gap < -_MARGIN).sum(),
                "behind": (gap > _MARGIN).sum(),
                "mean gap": gap.mean(),
                "median gap": gap.median(),
                "least gap": gap.min(),
                "greatest gap": gap.max(),
                **{
                    f"{name}, second over first": (
                        table[name][second] / table[name][first]
                    ).median()
                    for name in ("seconds", "iterations")
                },
            }
        )
    return pd.DataFrame(rows)


def compare_shells(records: list[dict[str, Any]]) -> pd.DataFrame:
    """Spherical truncation and no_data with equally many functions, at the end of each shell."""
    table = _side_by_side(records, "vish/truncation", "vish/no_data_matched")
    if table is None:
        return pd.DataFrame()
    columns = {
        "M": table.num_inducing["vish/no_data_matched"],
        "truncation": table.nll["vish/truncation"],
        "no_data": table.nll["vish/no_data_matched"],
    }
    return pd.DataFrame(columns).reset_index("dataset").drop_duplicates(["dataset", "M"])


def compare_costs(records: list[dict[str, Any]]) -> pd.DataFrame:
    """The mean cost of a spherical fit: by the paper's three scores, and by phase truncation."""
    rival = "vish/phase_truncation"
    frame = pd.DataFrame(_on_shared_splits(records, rival, *(f"vish/{c}" for c in _SCORES)))
    if "seconds" not in frame:
        return pd.DataFrame()
    frame["method"] = frame.method.where(frame.method == rival, "vish, three scores")
    return frame.groupby("method", as_index=False)[["seconds", "iterations"]].mean()


def _side_by_side(records: list[dict[str, Any]], *methods: str) -> pd.DataFrame | None:
    if not (shared := _on_shared_splits(records, *methods)):
        return None
    return summarise(shared).pivot(index=["dataset", "budget"], columns="method")


def _on_shared_splits(records: list[dict[str, Any]], *methods: str) -> list[dict[str, Any]]:
    """Only the problems that every method ran on, since splits can differ more than methods."""

    def problem(record: dict[str, Any]) -> tuple[str, int, int]:
        return record["dataset"], record["budget"], record["split"]

    shared = set.intersection(*({problem(r) for r in records if r["method"] == m} for m in methods))
    return [r for r in records if r["method"] in methods and problem(r) in shared]

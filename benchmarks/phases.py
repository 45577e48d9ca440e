"""
Selected phases beside gpfy's phase truncation, with `ArcCosine(1)` and `NTK(3)`.

Both have the same stopping rule, start, floor on the noise and number of live functions. Phase
truncation runs with last degrees of 4 and 8, and each cell takes the better. Each fit is a record
in a file, so a run resumes. Pin the run to one core, since JAX's processor time grows with more.
"""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

from . import datasets, problems
from .cells import Cell
from .problems import away
from .sweep import parse_arguments, records_of

OURS = "live_selected"
THEIRS = "live_4", "live_8"

_SMALL_SETS = "yacht", "energy", "concrete", "airfoil"

_CLEAR = 0.02
"""A difference of more than this many nats counts as a lead."""


class Table(NamedTuple):
    problems: list[str]
    budgets: tuple[int, ...]
    splits: int
    kernels: tuple[str, ...] = ("vish",)


TABLES = {
    "paper": Table(list(datasets.DATASETS), (16, 64, 256), 3, ("vish", "ntk")),
    "first": Table(list(datasets.DATASETS), (16, 64, 256), 1, ("vish", "ntk")),
    "away": Table([name for name in away.PROBLEMS if name.startswith(_SMALL_SETS)], (32,), 3),
}


def cells(table: Table) -> list[Cell]:
    """Returns the cells, with the least N M² first, so that most figures come early."""
    sizes = {name: len(problems.rows(name, 0)[0][0]) for name in table.problems}
    pairs = itertools.product(table.problems, table.budgets)
    work = {(name, budget): sizes[name] * budget**2 for name, budget in pairs}
    return [
        Cell(name, f"{kernel}/{method}", budget, split)
        for name, budget in sorted(work, key=work.__getitem__)
        for kernel in table.kernels
        for method in (*THEIRS, OURS)
        for split in range(table.splits)
    ]


def summary(records: pd.DataFrame) -> pd.DataFrame:
    """Returns a row for each kernel, set and budget, with medians. A failed fit counts as worst."""
    records = records.fillna({"nll": float("inf")})
    records[["kernel", "method"]] = records.method.str.split("/", expand=True)
    records["seconds"] -= records.compilation
    groups = records.groupby(["kernel", "dataset", "budget", "method"])
    medians = {name: groups[name].median().unstack() for name in ("nll", "seconds")}
    # JAX compiles for the first split alone, since the others have the same shapes.
    medians["compilation"] = groups["compilation"].max().unstack()
    better = medians["nll"][list(THEIRS)].idxmin(axis=1)
    columns = {}
    for name, table in medians.items():
        columns[f"{name}, ours"] = table[OURS]
        columns[f"{name}, theirs"] = [table.loc[cell, method] for cell, method in better.items()]
    return pd.DataFrame(columns)


def report(table: pd.DataFrame) -> None:
    print(table.to_markdown(floatfmt=".2f"))
    lead = table["nll, theirs"] - table["nll, ours"]
    print(f"Of {len(lead)} cells: ahead in {sum(lead > _CLEAR)}, behind in {sum(lead < -_CLEAR)}")
    ratios = table["seconds, theirs"] / table["seconds, ours"]
    print("Their time over ours, without compilation:", ratios.groupby("dataset").median())
    print(f"Its geometric mean: {np.exp(np.log(ratios).mean()):.2f}")


if __name__ == "__main__":
    arguments = parse_arguments(__doc__, TABLES, "results/phases.jsonl")
    for each in arguments.tables:
        records = records_of(cells(TABLES[each]), arguments.records, arguments.workers)
        report(summary(pd.DataFrame(records)))

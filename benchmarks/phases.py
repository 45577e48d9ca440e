"""
Selected phases beside gpfy's phase truncation and trained inducing points.

All three have the arc-cosine kernel of order 1. Phase truncation runs with last degrees of 4 and 8,
and each cell takes the better. Each fit is a record in a file, so a run resumes.
"""

import itertools
from typing import NamedTuple

import pandas as pd

from . import datasets, problems
from .cells import Cell
from .problems import away, tables
from .sweep import parse_arguments, records_of

OURS = "vish_phases/evidence"
THEIRS = "vish/phase_truncation_4", "vish/phase_truncation_8"
POINTS = "vish/inducing_points"

_SMALL_SETS = "yacht", "energy", "concrete", "airfoil"
_SEVERAL_INPUTS = [name for name in tables.PROBLEMS if tables.load(name)[0].shape[1] > 1]
"""gpfy's harmonics need at least two inputs."""

_CLEAR = 0.02
"""A difference of more than this many nats counts as a lead."""


class Table(NamedTuple):
    problems: list[str]
    budgets: tuple[int, ...]
    splits: int


TABLES = {
    "paper": Table(list(datasets.DATASETS), (16, 32, 64, 128, 256), 5),
    "others": Table(_SEVERAL_INPUTS, (32,), 2),
    "away": Table([name for name in away.PROBLEMS if name.startswith(_SMALL_SETS)], (32,), 3),
}


def cells(table: Table) -> list[Cell]:
    """Returns the cells, with the least N M² first, so that most figures come early."""
    sizes = {name: len(problems.rows(name, 0)[0][0]) for name in table.problems}
    pairs = itertools.product(table.problems, table.budgets)
    work = {(name, budget): sizes[name] * budget**2 for name, budget in pairs}
    return [
        Cell(name, method, budget, split)
        for name, budget in sorted(work, key=work.__getitem__)
        for method in (*THEIRS, POINTS, OURS)
        for split in range(table.splits)
    ]


def summary(records: pd.DataFrame) -> pd.DataFrame:
    """Returns a row for each set and budget, with medians. A failed fit counts as the worst."""
    groups = records.fillna({"nll": float("inf")}).groupby(["dataset", "budget", "method"])
    nll, seconds = (groups[name].median().unstack() for name in ("nll", "seconds"))
    better = nll[list(THEIRS)].idxmin(axis=1)
    return pd.DataFrame(
        {
            "selected phases": nll[OURS],
            "phase truncation": nll[list(THEIRS)].min(axis=1),
            "inducing points": nll[POINTS],
            "speed-up": [
                seconds.loc[cell, method] / seconds.loc[cell, OURS]
                for cell, method in better.items()
            ],
        }
    )


def report(table: pd.DataFrame) -> None:
    print(table.to_markdown(floatfmt=".3f"))
    for rival in "phase truncation", "inducing points":
        lead = table[rival] - table["selected phases"]
        print(f"Against {rival}: ahead in {sum(lead > _CLEAR)}, behind in {sum(lead < -_CLEAR)}")
    print(f"The median speed-up over phase truncation is {table['speed-up'].median():.1f}")


if __name__ == "__main__":
    arguments = parse_arguments(__doc__, TABLES, "results/phases.jsonl")
    for each in arguments.tables:
        records = records_of(cells(TABLES[each]), arguments.records, arguments.workers)
        report(summary(pd.DataFrame(records)))

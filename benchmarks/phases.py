"""
Selected phases beside gpfy's phase truncation and trained inducing points, on the paper's sets.

All three have the arc-cosine kernel of order 1. Phase truncation runs with last degrees of 4 and 8,
and each cell takes the better. Each fit is a record in a file, so a run resumes.
"""

import argparse
from pathlib import Path

import pandas as pd

from . import datasets
from .cells import Cell
from .sweep import records_of

BUDGETS = 16, 32, 64, 128, 256
OURS = "vish_phases/evidence"
THEIRS = "vish/phase_truncation_4", "vish/phase_truncation_8"
POINTS = "vish/inducing_points"

_CLEAR = 0.02
"""A difference of more than this many nats counts as a lead."""


def cells(splits: int, most_work: float) -> list[Cell]:
    """Returns the cells, cheapest first. Those whose N M² exceeds `most_work` have one split."""
    sizes = {name: len(datasets.load(name)[0]) for name in datasets.DATASETS}
    work = {(name, budget): size * budget**2 for name, size in sizes.items() for budget in BUDGETS}
    return [
        Cell(name, method, budget, split)
        for name, budget in sorted(work, key=work.__getitem__)
        for method in (*THEIRS, POINTS, OURS)
        for split in range(splits if work[name, budget] <= most_work else 1)
    ]


def summary(records: pd.DataFrame) -> pd.DataFrame:
    """Returns a row for each set and budget, with medians. A failed fit counts as the worst."""
    groups = records.fillna({"nll": float("inf")}).groupby(["dataset", "budget", "method"])
    nll, seconds = (groups[name].median().unstack() for name in ("nll", "seconds"))
    better = nll[list(THEIRS)].idxmin(axis=1)
    return pd.DataFrame(
        {
            "splits": groups.size().unstack()[OURS],
            "selected phases": nll[OURS],
            "phase truncation": nll[list(THEIRS)].min(axis=1),
            "inducing points": nll[POINTS],
            "speed-up": [
                seconds.loc[cell, method] / seconds.loc[cell, OURS]
                for cell, method in better.items()
            ],
        }
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--splits", type=int, default=5)
    parser.add_argument("--most-work", type=float, default=float("inf"))
    parser.add_argument("--records", type=Path, default=Path("results/phases.jsonl"))
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    wanted = cells(arguments.splits, arguments.most_work)
    table = summary(pd.DataFrame(records_of(wanted, arguments.records, arguments.workers)))
    print(table.to_markdown(floatfmt=".3f"))
    for rival in "phase truncation", "inducing points":
        lead = table[rival] - table["selected phases"]
        print(f"Against {rival}: ahead in {sum(lead > _CLEAR)}, behind in {sum(lead < -_CLEAR)}")
    print(f"The median speed-up over phase truncation is {table['speed-up'].median():.1f}")

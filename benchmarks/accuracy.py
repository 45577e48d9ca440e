"""
The default criterion against trained inducing points, on the same splits.

Accuracy comes from the sweep's records, and whatever is missing there is run first. Times are
measured afresh, one fit after another, each with its own tracing.
"""

import argparse
from pathlib import Path

import pandas as pd

from gpflow_select.loss import forget_graphs

from . import datasets
from .paper.cells import Cell, fit
from .paper.sweep import records_of
from .protocol import split
from .timing import seconds

PEER, OURS = "peer/inducing_points", "hsgp/evidence"
COLUMNS = {
    "peer": (PEER, 64),
    "HSGP": (OURS, 64),
    "HSGP, M=256": (OURS, 256),
    "VFF no_data": ("vff/no_data", 64),
    "VFF": ("vff/evidence", 64),
    "VISH no_data": ("vish_axes/no_data", 64),
    "VISH": ("vish_axes/evidence", 64),
}


def accuracy(records: Path, workers: int) -> pd.DataFrame:
    cells = [
        Cell(name, *each, s)
        for name in datasets.DATASETS
        for each in COLUMNS.values()
        for s in range(10)
    ]
    frame = pd.DataFrame(records_of(cells, records, workers))
    print(f"{frame.failed.notna().sum()} of {len(frame)} fits failed")
    groups = frame.fillna({"nll": float("inf")}).groupby(["method", "budget", "dataset"])
    table = pd.DataFrame({name: groups.nll.median()[key] for name, key in COLUMNS.items()})
    for budget in (64, 256):
        table[f"coverage, M={budget}"] = groups.coverage.mean()[OURS, budget]
    return table.loc[list(datasets.DATASETS)]


def times(splits: int) -> pd.DataFrame:
    def timed(cell: Cell) -> float:
        train, _ = split(*datasets.load(cell.dataset), cell.split)
        forget_graphs()
        return seconds(lambda: fit(cell, train))

    for method in (PEER, OURS):  # TensorFlow's own start-up is neither's cost.
        timed(Cell("yacht", method, 8, 0))
    cells = [
        Cell(name, m, 64, s)
        for name in datasets.DATASETS
        for s in range(splits)
        for m in (PEER, OURS)
    ]
    frame = pd.DataFrame(cells).assign(seconds=[timed(cell) for cell in cells])
    table = frame.pivot_table("seconds", "dataset", "method", "median", sort=False)
    return table.assign(ratio=table[PEER] / table[OURS])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=Path, default=Path("results/records.jsonl"))
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--timed-splits", type=int, default=3, help="0 skips the timing")
    arguments = parser.parse_args()
    if arguments.timed_splits:
        print(times(arguments.timed_splits).round(2).to_markdown(), flush=True)
    print(accuracy(arguments.records, arguments.workers).round(3).to_markdown())

"""
Test NLL beside the exact GP and trained inducing points, on the same rows.

Each fit is a record in a file, so a run resumes, and tables share what they have in common.
"""

from pathlib import Path
from typing import NamedTuple

import pandas as pd

from . import datasets
from .cells import EXACT, HILBERT, HYBRID, PEER, Cell
from .problems import away, structured, tables
from .sweep import parse_arguments, records_of

SIX = list(datasets.DATASETS)
_SLOW = ("linear", "heavy tails", "clusters")  # The exact GP takes many minutes on each.
SMALL = [n for n in tables.PROBLEMS if len(tables.load(n)[0]) <= 1500 and n not in _SLOW]
METHODS = {
    "exact": (EXACT, 0),
    "peer": (PEER, 64),
    "default": (HYBRID, 0),
    "hybrid 64": (HYBRID, 64),
    "Hilbert 64": (HILBERT, 64),
    "Hilbert 256": (HILBERT, 256),
    "Fourier": ("vff/evidence", 64),
    "spherical": ("vish_axes/evidence", 64),
}


class Table(NamedTuple):
    problems: list[str]
    methods: list[str]
    splits: int
    with_coverage: tuple[str, ...] = ()


TABLES = {
    "away": Table(
        list(away.PROBLEMS), ["exact", "peer", "default", "hybrid 64"], 3, ("exact", "default")
    ),
    "small": Table(SIX[:4] + SMALL, ["exact", "default", "peer", "hybrid 64"], 5),
    "larger": Table(
        [*SIX[4:], *(name for name in tables.PROBLEMS if name not in SMALL), *structured.PROBLEMS],
        ["Hilbert 256", "default", "peer", "hybrid 64"],
        2,
    ),
    "copies": Table(["keggdirected"], ["default"], 3, ("default",)),
    "pure": Table(SIX, ["Hilbert 64", "Hilbert 256", "Fourier", "spherical"], 10, ("Hilbert 64",)),
    "others": Table(list(tables.PROBLEMS), ["Hilbert 64"], 10),
}


def measure(table: Table, records: Path, workers: int) -> pd.DataFrame:
    """Medians over the splits. A failed fit counts as the worst."""
    cells = [
        Cell(name, *METHODS[method], split)
        for split in range(table.splits)
        for name in table.problems
        for method in table.methods
    ]
    frame = pd.DataFrame(records_of(cells, records, workers))
    print(f"{frame.failed.notna().sum()} of {len(frame)} fits failed")
    print("Seasons were found in:", sorted(set(frame.dataset[frame.seasons > 0])))
    groups = frame.fillna({"nll": float("inf")}).groupby(["method", "budget", "dataset"])
    columns = {method: groups.nll.median()[METHODS[method]] for method in table.methods}
    for method in table.with_coverage:
        columns[f"coverage, {method}"] = groups.coverage.median()[METHODS[method]]
    return pd.DataFrame(columns).loc[table.problems]


if __name__ == "__main__":
    arguments = parse_arguments(__doc__, TABLES, "results/records.jsonl")
    for each in arguments.tables:
        print(
            measure(TABLES[each], arguments.records, arguments.workers).to_markdown(floatfmt=".3f")
        )

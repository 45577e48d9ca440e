"""The default criterion against trained inducing points, beyond the paper's data sets."""

import argparse
from pathlib import Path

import pandas as pd

from .accuracy import OURS, PEER
from .paper.cells import Cell
from .paper.summary import summarise
from .paper.sweep import records_of
from .unseen_problems import PROBLEMS, load


def compare(records: Path, splits: int, workers: int) -> pd.DataFrame:
    cells = [Cell(name, m, 64, s) for name in PROBLEMS for m in (PEER, OURS) for s in range(splits)]
    summary = summarise(records_of(cells, records, workers))
    print(f"{summary.failed.sum()} of {len(cells)} fits failed")
    medians = summary.pivot(index="dataset", columns="method")
    table = pd.DataFrame(
        {
            "rows × inputs": {name: "{} × {}".format(*load(name)[0].shape) for name in PROBLEMS},
            "NLL, inducing points": medians.nll[PEER],
            "NLL, selected": medians.nll[OURS],
            "gap": medians.nll[OURS] - medians.nll[PEER],
            "time ratio": medians.seconds[PEER] / medians.seconds[OURS],
        }
    )
    return table.sort_values("gap")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=Path, default=Path("results/records.jsonl"))
    parser.add_argument("--splits", type=int, default=10)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    print(compare(arguments.records, arguments.splits, arguments.workers).round(3).to_markdown())

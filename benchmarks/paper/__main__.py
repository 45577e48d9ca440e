"""Runs the experiments, then writes their summary and figures. Run it again to resume."""

import argparse
from pathlib import Path

from .. import datasets
from ..cells import METHODS, RIVALS, Cell
from ..sweep import records_of
from .claims import compare_costs, compare_pairs, compare_shells
from .figures import draw_curves
from .summary import summarise
from .toys import draw_band_pass, draw_selection_grid

BUDGETS = (16, 32, 64, 128, 256)
QUICK = {"datasets": ["yacht"], "budgets": [16], "splits": 1}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument(
        "--datasets", nargs="+", choices=list(datasets.DATASETS), default=list(datasets.DATASETS)
    )
    parser.add_argument(
        "--methods", nargs="+", choices=METHODS, default=METHODS, metavar="FAMILY/CRITERION"
    )
    parser.add_argument("--budgets", nargs="+", type=int, default=BUDGETS)
    parser.add_argument("--splits", type=int, default=10)
    parser.add_argument(
        "--slow-splits", type=int, default=3, help="for phase truncation and the peer above M=64"
    )
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--output", type=Path, default=Path("results"))
    parser.add_argument("--quick", action="store_true", help=f"sets the defaults to {QUICK}")
    if parser.parse_args().quick:
        parser.set_defaults(**QUICK)
    arguments = parser.parse_args()

    for name in {*arguments.datasets, "power"}:
        try:
            datasets.load(name)
        except (ConnectionError, ValueError) as error:
            parser.exit(1, f"{error}\n")
    cells = [
        Cell(name, method, budget, split)
        for method in arguments.methods
        for name in arguments.datasets
        for budget in arguments.budgets
        for split in range(arguments.splits)
        if split < arguments.slow_splits or budget <= 64 or method not in RIVALS
    ]
    records = records_of(cells, arguments.output / "records.jsonl", arguments.workers)
    summary = summarise(records)
    summary.to_csv(arguments.output / "summary.csv", index=False, float_format="%.4g")
    draw_curves(summary, arguments.output)
    draw_selection_grid(arguments.output / "selection_grid.png", arguments.splits)
    draw_band_pass(arguments.output / "band_pass.png")
    for table in (compare_pairs(records), compare_shells(records), compare_costs(records)):
        if not table.empty:
            print(table.round(3).to_markdown(index=False), end="\n\n")
    print(f"{len(records)} fits, {summary.failed.sum()} failed. See {arguments.output}.")


if __name__ == "__main__":
    main()

"""Runs cells in worker processes, and keeps each record as it arrives."""

import argparse
import json
import multiprocessing
import os
import threading
from collections import deque
from collections.abc import Collection, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any

from tqdm import tqdm

from .cells import Cell, run

_WORKER_SETTINGS = {
    "OMP_NUM_THREADS": "1",
    "TF_NUM_INTRAOP_THREADS": "1",
    "TF_NUM_INTEROP_THREADS": "1",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
    # Large temporaries are reused, where glibc would map fresh pages for each.
    "MALLOC_ARENA_MAX": "1",
    "MALLOC_MMAP_MAX_": "0",
    "MALLOC_TRIM_THRESHOLD_": str(2**31),
}
_FITS_PER_PROCESS = 200  # Compiled graphs pile up in memory.


def parse_arguments(description: str, tables: Collection[str], records: str) -> argparse.Namespace:
    """Returns the `tables` that the command line asks for, with `records` and `workers`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "tables", nargs="*", default=list(tables), help=f"any of {', '.join(tables)}"
    )
    parser.add_argument("--records", type=Path, default=Path(records))
    parser.add_argument("--workers", type=int, default=2)
    return parser.parse_args()


def read_records(path: Path) -> dict[Cell, dict[str, Any]]:
    records = {}
    for line in path.read_text().splitlines() if path.exists() else []:
        try:
            record = json.loads(line)
        except json.JSONDecodeError:
            continue  # Cut short by an interruption, so that cell runs again.
        records[Cell(*(record[name] for name in Cell._fields))] = record
    return records


def records_of(cells: list[Cell], path: Path, workers: int) -> list[dict[str, Any]]:
    """The cells' records, from `path`. Those that it lacks are run and added first."""
    _run_missing(cells, path, workers)
    found = read_records(path)
    return [found[cell] for cell in cells]


def _run_missing(cells: list[Cell], path: Path, workers: int) -> None:
    done = read_records(path)
    missing = deque(cell for cell in cells if cell not in done)
    path.parent.mkdir(parents=True, exist_ok=True)
    # One thread a worker, so that a fit's processor time does not depend on `workers`.
    os.environ.update(_WORKER_SETTINGS)
    lock = threading.Lock()

    def work() -> None:
        for record in _records(missing):
            with lock, path.open("a") as file:
                file.write(f"\n{json.dumps(record)}")
                bar.update()

    with tqdm(total=len(missing), unit="fit", mininterval=2) as bar, ThreadPoolExecutor() as pool:
        try:
            for future in [pool.submit(work) for _ in range(workers)]:
                future.result()
        finally:
            missing.clear()


def _records(queue: deque[Cell]) -> Iterator[dict[str, Any]]:
    """Runs cells from the queue in a process of its own, which is replaced if it dies."""
    crashed = None
    while queue:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            for _ in range(_FITS_PER_PROCESS):
                try:
                    cell = queue.popleft()
                except IndexError:
                    return
                try:
                    yield process.submit(run, cell).result()
                except BrokenProcessPool:
                    if crashed == cell:
                        yield cell._asdict() | {"failed": "The process crashed, twice."}
                    else:
                        crashed = cell
                        queue.appendleft(cell)
                    break

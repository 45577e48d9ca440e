"""Runs cells in worker processes, and keeps each record as it arrives."""

import json
import multiprocessing
import os
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

from tqdm import tqdm

from .cells import Cell, run

_THREAD_SETTINGS = ("OMP_NUM_THREADS", "TF_NUM_INTRAOP_THREADS", "TF_NUM_INTEROP_THREADS")


def read_records(path: Path) -> dict[Cell, dict[str, Any]]:
    records = {}
    for line in path.read_text().splitlines() if path.exists() else []:
        try:
            record = json.loads(line)
        except json.JSONDecodeError:
            continue  # Cut short by an interruption, so that cell runs again.
        records[Cell(*(record[name] for name in Cell._fields))] = record
    return records


def run_missing(cells: Iterable[Cell], path: Path, workers: int) -> None:
    done = read_records(path)
    missing = [cell for cell in cells if cell not in done]
    path.parent.mkdir(parents=True, exist_ok=True)
    # One thread a worker, so that a fit's processor time does not depend on `workers`.
    os.environ.update(dict.fromkeys(_THREAD_SETTINGS, "1"))
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
    try:
        finished = as_completed([pool.submit(run, cell) for cell in missing])
        for future in tqdm(finished, total=len(missing), unit="fit", mininterval=2):
            record = json.dumps(future.result())
            with path.open("a") as file:
                file.write(f"\n{record}")
    finally:
        pool.shutdown(cancel_futures=True)

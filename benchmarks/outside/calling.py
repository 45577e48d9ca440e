"""Runs a rival in an environment of its own."""

import json
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ..protocol import Rows


def rival_scores(
    python: str, name: str, setting: Any, train: Rows, test: Rows, timeout: float | None = None
) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows.npz"
        np.savez(path, X=train[0], y=train[1][:, 0], X_test=test[0], y_test=test[1][:, 0])
        command = [python, Path(__file__).with_name("rivals.py"), path, name, json.dumps(setting)]
        printed = subprocess.run(
            command, check=True, capture_output=True, text=True, timeout=timeout
        ).stdout
    return dict(json.loads(printed.splitlines()[-1]))

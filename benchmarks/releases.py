"""Runs benchmark code on an earlier release of the package, in a process of its own."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

LAST = "a1b227d"
"""The commit of version 0.5.0."""

_ROOT = Path(__file__).parents[1]


def run_on(
    commit: str | None, function: Callable[..., Any], *arguments: Any, cores: int | None = None
) -> Any:
    """
    Returns what a function of benchmarks/ returns there. Both ways, the values go as JSON.

    :param commit: None stands for the checkout.
    :param cores: How many the process may use, on Linux.
    """
    module = sys.modules[function.__module__].__spec__.name
    with tempfile.TemporaryDirectory() as folder:
        if commit is not None:
            command = ["git", "archive", commit, "gpflow_select"]
            archive = subprocess.check_output(command, cwd=_ROOT)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        lines = [f"import json, os, sys; sys.path[:0] = [{folder!r}, {str(_ROOT)!r}]"]
        if cores:
            lines.append(f"os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[:cores]})")
        lines.append(f"from {module} import {function.__name__} as function")
        lines.append(f"print(json.dumps(function(*{arguments!r})))")
        command = [sys.executable, "-W", "ignore", "-c", "\n".join(lines)]
        finished = subprocess.run(command, capture_output=True, text=True)
    if finished.returncode:
        raise RuntimeError(finished.stderr[-3000:])
    return json.loads(finished.stdout.splitlines()[-1])

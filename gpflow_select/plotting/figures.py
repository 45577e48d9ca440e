"""Matplotlib, on demand."""

from typing import Any


def pyplot(needed_by: str) -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(f"{needed_by} needs Matplotlib: pip install matplotlib") from error
    return plt

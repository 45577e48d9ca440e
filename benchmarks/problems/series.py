"""Two real series, in their own units."""

import numpy as np
from statsmodels.datasets import co2 as mauna_loa

from .. import datasets
from ..protocol import Rows


def co2() -> Rows:
    """Weekly CO₂ in ppm against the year (Keeling and Whorf, as statsmodels ships it)."""
    series = mauna_loa.load_pandas().data["co2"].dropna()
    years = series.index.year + series.index.dayofyear / 365.25
    return years.to_numpy()[:, None], series.to_numpy()[:, None]


def births() -> Rows:
    """Births in the United States against the day, from 1 January 1969."""
    table = np.genfromtxt(datasets.fetch("births"), delimiter=",", names=True)
    return table["id"][:, None], table["births"][:, None]

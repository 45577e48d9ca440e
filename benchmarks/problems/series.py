"""Series, in their own units."""

import numpy as np
import scipy.signal
from statsmodels.datasets import co2 as mauna_loa
from statsmodels.datasets import elnino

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


def el_nino() -> Rows:
    """Monthly sea surface temperature against the year (NOAA's, as statsmodels ships it)."""
    table = elnino.load_pandas().data.to_numpy()
    return (table[:, :1] + np.arange(12) / 12).reshape(-1, 1), table[:, 1:].reshape(-1, 1)


def hourly_load() -> Rows:
    """Made up: a day, a weekend and a slow drift, over twelve weeks."""
    rng, hours = np.random.default_rng(0), np.arange(12 * 168.0)
    day = np.sin(2 * np.pi * hours / 24) + 0.5 * np.cos(4 * np.pi * hours / 24 + 1)
    drift = scipy.signal.lfilter([0.02], [1, -0.995], rng.normal(size=len(hours)))
    load = day - 0.8 * (hours // 24 % 7 >= 5) + drift + 0.2 * rng.normal(size=len(hours))
    return hours[:, None], load[:, None]

"""
The one rule for keeping what the default adds: a term, features, or the local scale.

An addition is kept if it gains two nats more than chance would give it.
"""

from typing import NamedTuple

import numpy as np

from ..utilities.arrays import NumpyArray

_MARGIN = 2.0
"""The least gain in nats, which is odds of seven to one."""


class Gain(NamedTuple):
    """What an addition gains, and what it could gain by chance, in nats."""

    nats: float
    by_chance: float

    @staticmethod
    def in_training(nats: float, num_parameters: int, num_tried: float = 1) -> "Gain":
        """Returns the gain on the rows that fitted it, as the best of `num_tried` candidates."""
        return Gain(nats, num_parameters + np.log(num_tried))

    @staticmethod
    def on_unseen_rows(gains: NumpyArray) -> "Gain":
        """Returns the total of each left-out row's gain. Chance gives two standard errors."""
        return Gain(gains.sum(), 2 * gains.std() * np.sqrt(len(gains)))

    @property
    def pays(self) -> bool:
        return bool(self.nats > self.by_chance + _MARGIN)

"""Fits the points' kernel as an exact GP on a sample, so that its values mean what users expect."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gpflow.kernels import Cosine, Kernel

from ..bases.rules import matrices
from ..bases.rules.scales import input_scales
from ..bases.rules.seasons import period_of, seasons_of
from ..bases.rules.terms import active_columns, signal_terms
from ..data.rows import Rows
from ..data.summary import Extent
from ..model.noise import noise_level
from ..model.parts import Parts
from ..support.arrays import NumpyArray
from ..support.parameters import NumpyReader
from ..training.coordinates import Coordinates, LogCoordinate
from ..training.dense_losses import exact_loss, points_loss
from ..training.optimizer import LossAndGradient, minimize
from ..training.traced_loss import Prior
from .starts import amplified, mean_square, smooth_start

_RACE_ROWS, _MOVING_ROWS = 256, 3000
_SERIES_ROWS = 1200
_RACED_WHOLE = range(385, 1001)
"""A sample can lead to a poorer optimum. Data of these sizes can afford to race on every row."""
_TETHER = 2.0
"""
The deviation of a weak prior on each log lengthscale. One that the rows leave open would otherwise
drift to an extreme, and with it the variance away from the data.
"""
_FINER = 0.15
_SHORT = 0.03
"""The factor on the smooth lengthscales that is tried if they explain little."""


def telling_rows(kernel: Kernel, rows: Rows, count: int) -> Rows:
    """
    About `count` of the shuffled rows. For a seasonal series they are the latest: a thin sample
    misses its fine structure, and forecasts lean on its end.
    """
    seasons = seasons_of(kernel, rows.X.shape[1])
    if rows.size <= count or not seasons or count < _SERIES_ROWS // 2:
        return rows.take(slice(count))
    times = rows.X[:, active_columns(seasons[0], rows.X.shape[1])[0]]
    latest = np.argsort(times)[-_SERIES_ROWS:]
    longest = max(abs(NumpyReader()(period_of(each)).item()) for each in seasons)
    is_enough = np.ptp(times[latest]) > max(3 * longest, np.ptp(times) / 8)
    return rows.take(
        np.sort(latest)
        if is_enough
        else np.union1d(latest[_SERIES_ROWS // 3 :], np.arange(_SERIES_ROWS // 3))
    )


class KernelFit:
    def __init__(
        self, coordinates: Coordinates, parts: Parts, extent: Extent, tick: Callable[[], Any]
    ) -> None:
        self.coordinates, self._parts, self._extent, self._tick = coordinates, parts, extent, tick
        self._prior = Prior(coordinates)
        self._tether = coordinates.start, np.zeros(coordinates.size)

    def from_scratch(self, rows: Rows) -> NumpyArray:
        """Races the user's values against smooth ones, and takes the better on."""
        few = rows.take(slice(_RACE_ROWS))
        starts = self.coordinates.start, self._scaled(few, 1.0)
        self._tether = starts[1], self._lengthscales()
        is_whole = rows.size == self._extent.count and rows.size in _RACED_WHOLE
        course, iterations = (rows, 40) if is_whole else (few, 15)
        raced = [self._minimize(course, start, iterations) for start in starts]
        point = min(raced, key=lambda each: each.fun).x
        best = self._minimize(rows, point, 60 if rows.size == self._extent.count else 40)
        read = self.coordinates.at(best.x)
        noise = noise_level(self._parts.likelihood, self._parts.noise_terms, read).item()
        if row_noise := self._parts.row_noise():
            noise = 1 / np.mean(1 / row_noise(rows))
        if noise > mean_square(self._parts, read, rows, centred=True) / 2:
            # A few rows can also end at pure noise, which has no gradient to leave by.
            for factor in (1.0, _SHORT)[: 1 + (rows.X.shape[1] <= 3)]:
                other = self._minimize(rows, self._scaled(rows, factor), 6)
                best = self._minimize(rows, other.x, 30) if other.fun < best.fun - 1 else best
        if not np.isfinite(best.fun):
            raise ValueError(
                "The loss is not finite at any start. Standardise X and Y, and check the values of "
                "frozen parameters and the support of priors."
            )
        return np.asarray(best.x)

    def from_present(self, rows: Rows) -> NumpyArray:
        self._tether = self._scaled(rows.take(slice(_RACE_ROWS)), 1.0), self._lengthscales()
        return np.asarray(self._minimize(rows, self.coordinates.start, 15).x)

    def with_points(self, rows: Rows, Z: NumpyArray) -> NumpyArray:
        """Trains the points and the kernel on SGPR's bound, at about a fixed cost. It assigns."""
        rows, coordinates = rows.take(slice(_MOVING_ROWS)), self.coordinates
        iterations = int(np.clip(100 * (_MOVING_ROWS / rows.size) * (64 / len(Z)), 5, 300))
        unit = np.sqrt(self._extent.variance) + (self._extent.variance == 0)
        loss = self._with_priors(points_loss(coordinates, self._parts, rows, unit))
        start = np.r_[coordinates.present(), np.ravel(Z / unit)]
        result = minimize(
            loss, start, iterations, enough=2e-5 * rows.Y.size, tick=self._tick, maxcor=20
        )
        coordinates.assign(result.x)
        return np.asarray(result.x[coordinates.size :].reshape(Z.shape) * unit)

    def shorten(self) -> None:
        """Assigns far shorter lengthscales than the present ones: those of what the fit leaves."""
        coordinates = Coordinates(self._parts.kernel)
        for term in signal_terms(self._parts.kernel):
            for factor in (getattr(each, "base_kernel", each) for each in term.factors):
                if type(factor) is not Cosine and coordinates.is_free(
                    own := getattr(factor, "lengthscales", None)
                ):
                    coordinate = coordinates.free[id(own)]
                    coordinate.assign(
                        coordinates.scaled(coordinates.start, own, np.log(_FINER))[coordinate.span]
                    )

    def _lengthscales(self) -> NumpyArray:
        """1 at the coordinates of the lengthscales that have no prior of the user's."""
        coordinates, mask = self.coordinates, np.zeros(self.coordinates.size)
        for scale in input_scales(
            signal_terms(self._parts.kernel), self._extent, coordinates.at(coordinates.start)
        ):
            own = coordinates.free.get(id(scale.parameter))
            if isinstance(own, LogCoordinate) and scale.parameter.prior is None:
                mask[own.span] = 1.0
        return mask

    def _scaled(self, rows: Rows, factor: float) -> NumpyArray:
        coordinates, terms = self.coordinates, signal_terms(self._parts.kernel)
        point = smooth_start(coordinates, self._parts, self._extent, rows, factor=factor)
        wanted = mean_square(self._parts, coordinates.at(point), rows) / len(terms)
        for term in terms:
            prior = float(np.mean(matrices.diagonal(coordinates.at(point), [term], rows.X)[0]))
            point = amplified(
                coordinates, point, [term], np.log(wanted) - np.log(max(prior, 1e-300))
            )
        return point

    def _minimize(self, rows: Rows, start: NumpyArray, iterations: int) -> Any:
        loss = self._with_priors(exact_loss(self.coordinates, self._parts, rows))
        return minimize(loss, start, iterations, enough=2e-4 * rows.Y.size, tick=self._tick)

    def _with_priors(self, loss: LossAndGradient) -> LossAndGradient:
        loss, (centre, is_tethered) = self._prior.added_to(loss, self.coordinates), self._tether

        def tethered(point: NumpyArray) -> tuple[float, NumpyArray]:
            # Beyond the coordinates come any inducing points.
            value, gradient = loss(point)
            pull = is_tethered * (point[: len(centre)] - centre) / _TETHER
            slope = np.pad(pull / _TETHER, (0, len(point) - len(pull)))
            return value + pull @ pull / 2, gradient + slope

        return tethered

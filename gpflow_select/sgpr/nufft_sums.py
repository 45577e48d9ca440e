"""
The sums by non-uniform FFT, after Greengard, Rachh and Barnett.

A product of two waves is a sum of waves. So the sums of all the functions up to some frequency are
signed sums of a few entries of the spectra Σ_n v_n exp(i k·t_n). A spectrum costs the same for each
row whatever its size, and spectra add across chunks.

A complex spectrum has k = -K..K along each axis. A real one has entry 2k for cos(k t), and 2k + 1
for sin(k t).
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.signal

from ..data.rows import Rows
from ..features.basis import Basis, row_keys
from ..features.block import Block
from ..features.waves import MadeOfWaves, WaveGroup, series_weights, wave_table
from ..utilities.arrays import NumpyArray, row_blocks
from ..utilities.nufft import nufft, real_spectrum
from .sums_layout import SumsLayout

NUFFT_CHUNK_ROWS = 2**19
"""Each chunk costs one FFT, which this many rows outweigh."""

_MOST_AXES = 3
"""finufft has no transform in more axes."""

_MOST_OTHERS = 32
"""Each function that is no wave costs a transform of its own."""

_LARGEST_SPECTRUM = 2**22
"""The most entries of a grid. They take 64 MB, and eight times that on the FFT's finer grid."""

_SEARCHED_REACH = {1: 2**13, 2: 160, 3: 24}
"""The search's spectra reach this far on each axis, by their number of axes."""

_SECONDS_PER_ROW = {1: 4e-8, 2: 1.3e-7, 3: 1.2e-6}
"""Measured costs, by number of axes. They only choose between two ways to the same sums."""


def _groups(basis: Basis) -> list[WaveGroup]:
    """Returns every group of waves, with its `rows` counted over the blocks laid end to end."""
    starts = np.cumsum([0, *map(len, basis.blocks)])
    return [
        group._replace(rows=group.rows + start)
        for block, start in zip(basis.blocks, starts, strict=False)
        if isinstance(block, MadeOfWaves)
        for group in block.wave_groups()
    ]


def is_wave(basis: Basis) -> NumpyArray:
    """Returns [M], which is true for the functions that a transform can sum."""
    return basis.joined(lambda block: np.full(len(block), isinstance(block, MadeOfWaves)))


def _emptied(block: Block) -> Block:
    return block.replace(indices=block.indices[:0])


def _others(basis: Basis) -> Basis:
    """Returns the functions that are not waves. They enter the spectra as values, as y does."""
    blocks = (_emptied(b) if isinstance(b, MadeOfWaves) else b for b in basis.blocks)
    return Basis(tuple(blocks))


@dataclass(frozen=True, eq=False)
class NufftPlan:
    """
    A plan says which spectra to make: for `basis`, and its blocks' other waves up to `reaches`.
    """

    basis: Basis
    layout: SumsLayout
    reaches: list[NumpyArray]

    @staticmethod
    def if_faster(basis: Basis, layout: SumsLayout, num_rows: int) -> "NufftPlan | None":
        """Returns the smallest plan, or None if direct sums of this many rows would be faster."""
        direct = num_rows * len(basis) * (len(basis) / 55e9 + 1.5e-9)
        plan = NufftPlan.smallest(basis, layout) if direct > 0.01 else None
        return plan if plan and plan.seconds(num_rows) + 2e-8 * len(basis) ** 2 < direct else None

    @staticmethod
    def for_search(basis: Basis, layout: SumsLayout, budget: int, limit: int) -> "NufftPlan | None":
        """Returns a plan with room for the selection to move and to grow, if there is one."""
        plan = NufftPlan.smallest(basis, layout)
        if plan is None:
            return None
        sizes = sorted(map(len, plan.reaches))
        usual = min(_SEARCHED_REACH[sum(sizes[-2:])], limit)
        # Pairs of single axes need only half the reach.
        if len(sizes) > 1 and sum(sizes[-2:]) == 2:
            usual *= 2
        reaches = [
            np.maximum(3 * own // 2, max(usual, math.ceil(budget ** (1 / len(own)))))
            for own in plan.reaches
        ]
        plan = NufftPlan(basis, layout, reaches)
        return plan if max(map(math.prod, plan._shapes())) <= _LARGEST_SPECTRUM else None

    @staticmethod
    def smallest(basis: Basis, layout: SumsLayout) -> "NufftPlan | None":
        """Returns the plan that just covers `basis`, or None if it would be too large."""
        groups = _groups(basis)
        sizes = sorted(len(group.axes) for group in groups)
        num_others = len(basis) - sum(len(group.rows) for group in groups)
        if not groups or sum(sizes[-2:]) > _MOST_AXES or num_others > _MOST_OTHERS:
            return None
        plan = NufftPlan(
            basis, layout, [group.multiples.max(axis=0, initial=1) for group in groups]
        )
        return plan if max(map(math.prod, plan._shapes())) <= _LARGEST_SPECTRUM else None

    def _shapes(self) -> Iterator[list[int]]:
        """Yields the shape of each group's own spectrum, and then of each pair's."""
        yield from ((4 * reach + 1).tolist() for reach in self.reaches)
        for pair in itertools.combinations(self.reaches, 2):
            yield (2 * np.concatenate(pair) + 1).tolist()

    def seconds(self, num_rows: int) -> float:
        """Returns a rough cost on one core."""
        num_values = self.layout.num_affine + len(_others(self.basis))
        counts = itertools.chain([(num_values + 1) // 2] * len(self.reaches), itertools.repeat(1))
        return sum(
            n * _seconds_for(shape, num_rows)
            for shape, n in zip(self._shapes(), counts, strict=False)
        )

    def transform(self, rows: Rows) -> "NufftSums":
        """Returns the spectra of some rows."""
        return self.transform_arrays(rows.X, *self.layout.extras(self.basis, rows))

    def transform_arrays(self, X: NumpyArray, extras: NumpyArray, roots: NumpyArray) -> "NufftSums":
        """Returns the spectra of some rows, from what `SumsLayout.extras` gives."""
        values = np.concatenate([_others(self.basis).features(X), extras])
        weights = roots * roots
        # A row that is constant, such as the count's, needs no transform of its own.
        varies = np.any(values != values[:, :1], axis=1)
        strengths = np.concatenate([weights[None], values[varies] * weights])
        angles = [[axis.angles(X) for axis in group.axes] for group in _groups(self.basis)]
        shapes = self._shapes()
        own = []
        with_values = []
        for group_angles, reach in zip(angles, self.reaches, strict=True):
            spectra = nufft(group_angles, strengths, next(shapes))
            inner = spectra[(slice(None), *(slice(k, 3 * k + 1) for k in reach))]
            own.append(spectra[0].copy())
            with_values.append(np.multiply.outer(values[:, 0], inner[0]))
            with_values[-1][varies] = inner[1:]
        pairs = [
            nufft(first + second, weights[None], next(shapes))[0]
            for first, second in itertools.combinations(angles, 2)
        ]
        return NufftSums(self, own, with_values, pairs, (values * weights) @ values.T)

    def everything(self) -> Basis:
        """Returns every function that the spectra cover."""
        reaches = iter(self.reaches)
        indices = [
            block.indices_up_to([next(reaches) for _ in block.wave_groups()])
            if isinstance(block, MadeOfWaves)
            else block.indices
            for block in self.basis.blocks
        ]
        return self.basis.with_multi_indices(self.basis.multi_indices_of(indices))

    def covers(self, basis: Basis) -> NumpyArray:
        """Returns [M], which is true for the functions whose sums the spectra hold."""
        multi_indices = basis.multi_indices_of([block.indices for block in basis.blocks])
        covered = np.isin(row_keys(multi_indices), row_keys(_others(self.basis).multi_indices))
        for group, reach in zip(_groups(basis), self.reaches, strict=True):
            covered[group.rows] = np.all(group.multiples <= reach, axis=1)
        return covered if basis.order is None else np.asarray(covered[basis.order])


@dataclass(frozen=True, eq=False)
class NufftSums:
    """A plan's complex spectra. Those of a group with itself reach twice as far."""

    plan: NufftPlan
    own: list[NumpyArray]
    with_values: list[NumpyArray]
    pairs: list[NumpyArray]
    of_values: NumpyArray

    def __add__(self, other: "NufftSums") -> "NufftSums":
        own, with_values, pairs = (
            list(map(np.add, getattr(self, name), getattr(other, name)))
            for name in ("own", "with_values", "pairs")
        )
        return NufftSums(self.plan, own, with_values, pairs, self.of_values + other.of_values)

    @functools.cached_property
    def _real(self) -> tuple[list[NumpyArray], ...]:
        with_values = [real_spectrum(each, first_axis=1) for each in self.with_values]
        return (
            list(map(real_spectrum, self.own)),
            with_values,
            list(map(real_spectrum, self.pairs)),
        )

    def _pairs(self) -> Iterator[tuple[int, tuple[int, int]]]:
        return enumerate(itertools.combinations(range(len(self.own)), 2))

    def _value_rows(self, basis: Basis, groups: list[WaveGroup]) -> tuple[NumpyArray, NumpyArray]:
        """
        Returns where the other functions and the extras are: in the sums, and among the values.
        """
        size = len(basis) + self.plan.layout.num_extras
        known = _others(self.plan.basis)
        in_sums = np.setdiff1d(np.arange(size), np.concatenate([group.rows for group in groups]))
        matches = row_keys(_others(basis).multi_indices)[:, None] == row_keys(known.multi_indices)
        return in_sums, np.r_[np.nonzero(matches)[1], len(known) : len(self.of_values)]

    def sums(self, basis: Basis) -> NumpyArray:
        """Returns what `sum_rows` gives, for any functions that the plan covers."""
        groups = _groups(basis)
        own, with_values, pairs = self._real
        in_sums, in_values = self._value_rows(basis, groups)
        sums = np.empty((len(basis) + self.plan.layout.num_extras,) * 2)

        def fill(rows: NumpyArray, columns: NumpyArray, entries: NumpyArray) -> None:
            sums[np.ix_(rows, columns)] = entries
            sums[np.ix_(columns, rows)] = entries.T

        fill(in_sums, in_sums, self.of_values[np.ix_(in_values, in_values)])
        for group, spectrum, values in zip(groups, own, with_values, strict=True):
            if len(group.rows):  # A group's rows may be scattered, but are mostly one run.
                is_run = group.rows[-1] - group.rows[0] == len(group.rows) - 1
                run = slice(group.rows[0], group.rows[-1] + 1)
                sums[(run, run) if is_run else np.ix_(group.rows, group.rows)] = _gram(
                    spectrum, group
                )
            fill(group.rows, in_sums, group.look_up(np.moveaxis(values, 0, -1))[:, in_values])
        for number, (i, j) in self._pairs():
            rows = np.moveaxis(groups[i].look_up(pairs[number]), 0, -1)
            fill(groups[j].rows, groups[i].rows, groups[j].look_up(rows))
        return sums if basis.order is None else self.plan.layout.take(sums, basis.order)

    def correlations(self, basis: Basis, weights: NumpyArray) -> Callable[[Basis], NumpyArray]:
        """
        Returns a function that gives Φᵀ W r, [J, P], for any covered candidates.

        :param weights: [M + extras, P]: r is this combination of the rows of Z for `basis`.
        """
        groups = _groups(basis)
        if basis.order is not None:
            weights = np.concatenate([weights[np.argsort(basis.order)], weights[len(basis) :]])
        in_sums, in_values = self._value_rows(basis, groups)
        on_values = np.zeros((len(self.of_values), weights.shape[1]))
        on_values[in_values] = weights[in_sums]
        grids = [
            _coefficients(group, reach, weights[group.rows])
            for group, reach in zip(groups, self.plan.reaches, strict=True)
        ]
        spectra: list[NumpyArray] = []
        of_values = self.of_values @ on_values
        for grid, own, values in zip(grids, self.own, self.with_values, strict=True):
            axes = tuple(range(own.ndim))
            spectra.append(
                scipy.signal.fftconvolve(own[..., None], np.flip(grid, axes), "valid", axes)
            )
            spectra[-1] += np.tensordot(values, on_values, (0, 0))
            of_values += np.tensordot(values, grid, own.ndim).real
        for number, (i, j) in self._pairs():
            first = list(range(self.own[i].ndim))
            spectra[i] += np.tensordot(self.pairs[number], grids[j], self.own[j].ndim)
            spectra[j] += np.tensordot(self.pairs[number], grids[i], (first, first))
        spectra = [
            np.moveaxis(real_spectrum(np.moveaxis(each, -1, 0), 1), 0, -1) for each in spectra
        ]

        def project(candidates: Basis) -> NumpyArray:
            groups = _groups(candidates)
            result = np.empty((len(candidates) + self.plan.layout.num_extras, weights.shape[1]))
            in_result, in_values = self._value_rows(candidates, groups)
            result[in_result] = of_values[in_values]
            for group, spectrum in zip(groups, spectra, strict=True):
                result[group.rows] = group.look_up(spectrum)
            return (
                result[: len(candidates)] if candidates.order is None else result[candidates.order]
            )

        return project


def _seconds_for(shape: list[int], num_rows: int) -> float:
    """Returns a rough cost of one transform on one core."""
    return 1e-3 + num_rows * _SECONDS_PER_ROW[len(shape)] + 3e-8 * math.prod(2 * n for n in shape)


def _gram(spectrum: NumpyArray, group: WaveGroup) -> NumpyArray:
    """
    Returns a group's Gram matrix, by cos a cos b = [cos(a - b) + cos(a + b)] / 2 on each axis.

    A sine counts as a cosine that lags by a quarter of a cycle.
    """
    if group.series is not None:
        return _gram_on_grid(spectrum, group, group.series)
    result = np.zeros((len(group.rows),) * 2)
    flat = spectrum.ravel()
    strides = np.array(spectrum.strides) // spectrum.itemsize
    for rows in row_blocks(len(result), 8 * len(result), least=8):
        choices = []
        for k, sine, stride in zip(group.multiples.T, group.is_sine.T, strides, strict=True):
            own = (sine if len(sine) == 1 else sine[rows])[:, None]
            gap = k[rows, None] - k
            lag = own - sine
            lags = own + sine
            sign = np.where(lag, lag * np.sign(gap), 1) if lag.any() else 1
            difference = (2 * np.abs(gap) + np.abs(lag)) * stride, sign
            total = (2 * (k[rows, None] + k) + lags % 2) * stride, 1 - 2 * (lags == 2)
            choices.append([difference, total])
        for choice in itertools.product(*choices):
            offsets, signs = zip(*choice, strict=True)
            result[rows] += functools.reduce(operator.mul, signs) * flat.take(sum(offsets))
    result /= 2**spectrum.ndim
    return result


def _gram_on_grid(spectrum: NumpyArray, group: WaveGroup, series: NumpyArray) -> NumpyArray:
    """Returns the Gram matrix of sums of waves, from a weighted grid with the rows' spectrum."""
    highest = group.multiples.max(axis=0)
    steps = [np.linspace(0, 2 * np.pi, 4 * k + 1, endpoint=False) for k in highest]
    first, second = (series_weights(*each) for each in zip(steps, 2 * highest, strict=True))
    weights = first.T @ spectrum[: len(first), : len(second)] @ second
    in_first = series @ wave_table(steps[0], series.shape[1] // 2 - 1)
    in_second = wave_table(steps[1], highest[1])

    result = np.empty((len(group.rows),) * 2)
    codes = group.codes[:, 1]
    for code, own in group.by_second_wave():
        of_pairs = (in_second * in_second[code]) @ weights.T
        result[own] = in_first[own] @ (in_first * of_pairs[codes]).T
    return np.asarray(result + result.T) / 2


def _coefficients(group: WaveGroup, reach: NumpyArray, weights: NumpyArray) -> NumpyArray:
    """Returns Σ_j weights_j φ_j as coefficients of exp(i k·t), in the shape [*spectrum, P]."""
    if group.series is not None:
        group, weights = _as_single_waves(group, group.series, weights)
    grid = np.zeros((*(2 * reach + 1), weights.shape[1]), dtype=complex)
    for signs in itertools.product((1, -1), repeat=len(reach)):
        factor = np.prod(np.where(group.is_sine, np.array(signs) / 2j, 0.5), axis=1, keepdims=True)
        np.add.at(grid, tuple((reach + signs * group.multiples).T), factor * weights)
    return grid


def _as_single_waves(
    group: WaveGroup, series: NumpyArray, weights: NumpyArray
) -> tuple[WaveGroup, NumpyArray]:
    """Returns plain products of waves, with the weights that give the same combination."""
    size = series.shape[1]
    on_waves = np.zeros((size, group.codes[:, 1].max(initial=0) + 1, weights.shape[1]))
    for code, own in group.by_second_wave():
        on_waves[:, code] = series[own].T @ weights[own]
    codes = np.indices(on_waves.shape[:2]).reshape(2, -1).T
    waves = WaveGroup(np.arange(len(codes)), group.axes, codes // 2, codes % 2)
    return waves, on_waves.reshape(len(codes), -1)

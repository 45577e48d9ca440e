"""
Sums by non-uniform FFT, after Greengard, Rachh and Barnett's equispaced Fourier GP.

A product of two waves is a sum of waves. So the sums of all the functions up to some frequency are
signed sums of a few entries of the tables Σ_n v_n exp(i k·t_n). A table costs the same for each
row whatever its size, and tables add across chunks.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.signal

from ..bases.basis import Basis
from ..bases.indices import row_keys
from ..bases.waves import MadeOfWaves, WaveGroup
from ..data.rows import Rows
from ..support.arrays import NumpyArray
from ..support.nufft import transform
from .fourier_sums import coefficients, gram, look_up, real_table, seconds_for
from .sums_layout import SumsLayout

CHUNK_ROWS = 2**19
"""Each chunk costs an FFT, which so many rows outweigh."""

_MOST_AXES = 3
"""finufft has no transform in more."""
_MOST_OTHERS = 32
"""Each function that is no wave costs a transform of its own."""
_LARGEST_TABLE = 2**22
"""Entries: 64 MB, and eight times that on the FFT's finer grid."""
_SEARCHED_REACH = {1: 2**13, 2: 160, 3: 24}
"""How far the search's tables reach on each axis, for each number of axes in a table."""


def _groups(basis: Basis) -> list[WaveGroup]:
    """With `rows` counted over the blocks laid end to end."""
    starts = np.cumsum([0, *map(len, basis.blocks)])
    return [
        group._replace(rows=group.rows + start)
        for block, start in zip(basis.blocks, starts, strict=False)
        if isinstance(block, MadeOfWaves)
        for group in block.wave_groups()
    ]


def is_wave(basis: Basis) -> NumpyArray:
    return basis.joined(lambda block: np.full(len(block), isinstance(block, MadeOfWaves)))


def _emptied(block: Any) -> Any:
    return block.replace(indices=block.indices[:0])


def _others(basis: Basis) -> Basis:
    """The functions that are not waves. They enter the tables as values, as y does."""
    blocks = (_emptied(b) if isinstance(b, MadeOfWaves) else b for b in basis.blocks)
    return Basis(tuple(blocks))


@dataclass(frozen=True, eq=False)
class TablePlan:
    """Tables for `basis`, and for other waves of its blocks up to `reaches`."""

    basis: Basis
    layout: SumsLayout
    reaches: list[NumpyArray]

    @staticmethod
    def if_faster(basis: Basis, layout: SumsLayout, num_rows: int) -> "TablePlan | None":
        direct = num_rows * len(basis) * (len(basis) / 55e9 + 1.5e-9)
        plan = TablePlan.smallest(basis, layout) if direct > 0.01 else None
        return plan if plan and plan.seconds(num_rows) + 2e-8 * len(basis) ** 2 < direct else None

    @staticmethod
    def for_search(basis: Basis, layout: SumsLayout, budget: int, limit: int) -> "TablePlan | None":
        """With room for the selection to move and to grow."""
        plan = TablePlan.smallest(basis, layout)
        if plan is None:
            return None
        sizes = sorted(map(len, plan.reaches))
        usual = min(_SEARCHED_REACH[sum(sizes[-2:])], limit)
        if (
            len(sizes) > 1 and sum(sizes[-2:]) == 2
        ):  # Pairs of single axes need only half the reach.
            usual *= 2
        reaches = [
            np.maximum(3 * own // 2, max(usual, math.ceil(budget ** (1 / len(own)))))
            for own in plan.reaches
        ]
        plan = TablePlan(basis, layout, reaches)
        return plan if max(map(math.prod, plan._shapes())) <= _LARGEST_TABLE else None

    @staticmethod
    def smallest(basis: Basis, layout: SumsLayout) -> "TablePlan | None":
        groups = _groups(basis)
        sizes = sorted(len(group.axes) for group in groups)
        num_others = len(basis) - sum(len(group.rows) for group in groups)
        if not groups or sum(sizes[-2:]) > _MOST_AXES or num_others > _MOST_OTHERS:
            return None
        plan = TablePlan(
            basis, layout, [group.multiples.max(axis=0, initial=1) for group in groups]
        )
        return plan if max(map(math.prod, plan._shapes())) <= _LARGEST_TABLE else None

    def _shapes(self) -> Iterator[list[int]]:
        """Of each group's own table, and then of each pair's."""
        yield from ((4 * reach + 1).tolist() for reach in self.reaches)
        for pair in itertools.combinations(self.reaches, 2):
            yield (2 * np.concatenate(pair) + 1).tolist()

    def seconds(self, num_rows: int) -> float:
        """A rough cost on one core."""
        num_values = self.layout.num_affine + len(_others(self.basis))
        counts = itertools.chain([(num_values + 1) // 2] * len(self.reaches), itertools.repeat(1))
        return sum(
            n * seconds_for(shape, num_rows)
            for shape, n in zip(self._shapes(), counts, strict=False)
        )

    def tables(self, rows: Rows) -> "Tables":
        return self.tables_of(rows.X, *self.layout.extras(self.basis, rows))

    def tables_of(self, X: NumpyArray, extras: NumpyArray, roots: NumpyArray) -> "Tables":
        values = np.concatenate([_others(self.basis).features(X), extras])
        weights = roots * roots
        # A row that is constant, such as the count's, needs no transform of its own.
        varies = np.any(values != values[:, :1], axis=1)
        strengths = np.concatenate([weights[None], values[varies] * weights])
        angles = [[axis.angles(X) for axis in group.axes] for group in _groups(self.basis)]
        shapes, own, with_values = self._shapes(), [], []
        for group_angles, reach in zip(angles, self.reaches, strict=True):
            tables = transform(group_angles, strengths, next(shapes))
            inner = tables[(slice(None), *(slice(k, 3 * k + 1) for k in reach))]
            own.append(tables[0].copy())
            with_values.append(np.multiply.outer(values[:, 0], inner[0]))
            with_values[-1][varies] = inner[1:]
        pairs = [
            transform(first + second, weights[None], next(shapes))[0]
            for first, second in itertools.combinations(angles, 2)
        ]
        return Tables(self, own, with_values, pairs, (values * weights) @ values.T)

    def everything(self) -> Basis:
        """Every function that the tables cover."""
        reaches = iter(self.reaches)
        indices = [
            block.indices_up_to([next(reaches) for _ in block.wave_groups()])
            if isinstance(block, MadeOfWaves)
            else block.indices
            for block in self.basis.blocks
        ]
        return self.basis.named(self.basis.names_of(indices))

    def covers(self, basis: Basis) -> NumpyArray:
        names = basis.names_of([block.indices for block in basis.blocks])
        covered = np.isin(row_keys(names), row_keys(_others(self.basis).names))
        for group, reach in zip(_groups(basis), self.reaches, strict=True):
            covered[group.rows] = np.all(group.multiples <= reach, axis=1)
        return covered if basis.order is None else np.asarray(covered[basis.order])


@dataclass(frozen=True, eq=False)
class Tables:
    """Complex, over k from -reach to reach. Those of a group with itself reach twice as far."""

    plan: TablePlan
    own: list[NumpyArray]
    with_values: list[NumpyArray]
    pairs: list[NumpyArray]
    of_values: NumpyArray

    def __add__(self, other: "Tables") -> "Tables":
        own, with_values, pairs = (
            list(map(np.add, getattr(self, name), getattr(other, name)))
            for name in ("own", "with_values", "pairs")
        )
        return Tables(self.plan, own, with_values, pairs, self.of_values + other.of_values)

    @functools.cached_property
    def _real(self) -> tuple[list[NumpyArray], ...]:
        with_values = [real_table(each, first_axis=1) for each in self.with_values]
        return list(map(real_table, self.own)), with_values, list(map(real_table, self.pairs))

    def _pairs(self) -> Iterator[tuple[int, tuple[int, int]]]:
        return enumerate(itertools.combinations(range(len(self.own)), 2))

    def _value_rows(self, basis: Basis, groups: list[WaveGroup]) -> tuple[NumpyArray, NumpyArray]:
        """Where the other functions and the extras are: in the sums, and among the values."""
        size, known = len(basis) + self.plan.layout.num_extras, _others(self.plan.basis)
        in_sums = np.setdiff1d(np.arange(size), np.concatenate([group.rows for group in groups]))
        matches = row_keys(_others(basis).names)[:, None] == row_keys(known.names)
        return in_sums, np.r_[np.nonzero(matches)[1], len(known) : len(self.of_values)]

    def sums(self, basis: Basis) -> NumpyArray:
        """What `sum_rows` gives, for any functions that the plan covers."""
        groups, (own, with_values, pairs) = _groups(basis), self._real
        in_sums, in_values = self._value_rows(basis, groups)
        sums = np.empty((len(basis) + self.plan.layout.num_extras,) * 2)

        def fill(rows: NumpyArray, columns: NumpyArray, entries: NumpyArray) -> None:
            sums[np.ix_(rows, columns)], sums[np.ix_(columns, rows)] = entries, entries.T

        fill(in_sums, in_sums, self.of_values[np.ix_(in_values, in_values)])
        for group, table, values in zip(groups, own, with_values, strict=True):
            if len(group.rows):  # A group's rows may be scattered, but are mostly one run.
                is_run = group.rows[-1] - group.rows[0] == len(group.rows) - 1
                run = slice(group.rows[0], group.rows[-1] + 1)
                sums[(run, run) if is_run else np.ix_(group.rows, group.rows)] = gram(table, group)
            fill(group.rows, in_sums, look_up(np.moveaxis(values, 0, -1), group)[:, in_values])
        for number, (i, j) in self._pairs():
            rows = np.moveaxis(look_up(pairs[number], groups[i]), 0, -1)
            fill(groups[j].rows, groups[i].rows, look_up(rows, groups[j]))
        return sums if basis.order is None else self.plan.layout.take(sums, basis.order)

    def correlations(self, basis: Basis, weights: NumpyArray) -> Callable[[Basis], NumpyArray]:
        """
        A function that gives Φᵀ W r, [J, P], for any covered candidates.

        :param weights: [M + extras, P]: r is this combination of the rows of Z for `basis`.
        """
        groups = _groups(basis)
        if basis.order is not None:
            weights = np.concatenate([weights[np.argsort(basis.order)], weights[len(basis) :]])
        in_sums, in_values = self._value_rows(basis, groups)
        on_values = np.zeros((len(self.of_values), weights.shape[1]))
        on_values[in_values] = weights[in_sums]
        grids = [
            coefficients(group, reach, weights[group.rows])
            for group, reach in zip(groups, self.plan.reaches, strict=True)
        ]
        tables: list[Any] = []
        of_values = self.of_values @ on_values
        for grid, own, values in zip(grids, self.own, self.with_values, strict=True):
            axes = tuple(range(own.ndim))
            tables.append(
                scipy.signal.fftconvolve(own[..., None], np.flip(grid, axes), "valid", axes)
            )
            tables[-1] += np.tensordot(values, on_values, (0, 0))
            of_values += np.tensordot(values, grid, own.ndim).real
        for number, (i, j) in self._pairs():
            first = list(range(self.own[i].ndim))
            tables[i] += np.tensordot(self.pairs[number], grids[j], self.own[j].ndim)
            tables[j] += np.tensordot(self.pairs[number], grids[i], (first, first))
        tables = [np.moveaxis(real_table(np.moveaxis(each, -1, 0), 1), 0, -1) for each in tables]

        def project(candidates: Basis) -> NumpyArray:
            groups = _groups(candidates)
            result = np.empty((len(candidates) + self.plan.layout.num_extras, weights.shape[1]))
            in_result, in_values = self._value_rows(candidates, groups)
            result[in_result] = of_values[in_values]
            for group, table in zip(groups, tables, strict=True):
                result[group.rows] = look_up(table, group)
            return (
                result[: len(candidates)] if candidates.order is None else result[candidates.order]
            )

        return project

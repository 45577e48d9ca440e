"""What the search judges by: a sample of the rows, or sums over all of them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...bases.basis import Basis
from ...bases.selectable import most_correlated
from ...data.rows import Rows
from ...data.sources import Source
from ...model.sums import sum_directly
from ...model.sums_layout import SumsLayout
from ...model.tables import CHUNK_ROWS, TablePlan
from ...support.arrays import NumpyArray
from ...support.threads import shared_sum


class Residual(NamedTuple):
    project: Callable[[Basis], NumpyArray]
    """Φᵀ W r, for any candidates"""
    scan: Callable[[Any], NumpyArray]
    """From a `Neighbourhood`, the names of functions that correlate with r"""


class Sample:
    """Each basis that it is given is `under` its kernel."""

    def __init__(self, rows: Rows, layout: SumsLayout) -> None:
        self.rows, self.layout = rows, layout
        self.count = rows.size
        """How many rows the sums are over."""
        self._kept: tuple[NumpyArray, NumpyArray] | None = None

    def extras(self, basis: Basis) -> tuple[NumpyArray, NumpyArray]:
        if self._kept is None or basis.feature_parameters():
            self._kept = self.layout.extras(basis, self.rows)
        return self._kept

    def covers(self, basis: Basis) -> NumpyArray:
        return np.ones(len(basis), dtype=bool)

    def sums(self, basis: Basis) -> NumpyArray:
        X, (extras, roots) = self.rows.X, self.extras(basis)
        return shared_sum(
            lambda s: sum_directly(basis, X[s], extras[:, s], roots[s]), len(X), len(basis)
        )

    def residual(self, selected: Basis, weights: NumpyArray) -> Residual:
        """:param weights: [M + extras, P]: r is this combination of what the sums are of."""
        X, (extras, roots) = self.rows.X, self.extras(selected)
        values = extras.T @ weights[len(selected) :]
        values += selected.combined(X, weights[: len(selected)])
        values *= (roots * roots)[:, None]

        def project(candidates: Basis) -> NumpyArray:
            return shared_sum(
                lambda s: candidates.project(X[s], values[s]), len(X), len(candidates)
            )

        return Residual(project, lambda near: near.scan(selected, X, values))


class FromTables(Sample):
    """Exact on all the rows and over all the candidates that the plan covers, from one pass."""

    def __init__(self, sample: Sample, source: Source, scale: float, plan: TablePlan) -> None:
        super().__init__(sample.rows, sample.layout)
        self._plan, self._scale, self.count = plan, scale, source.summary.inputs.count
        self._tables = source.total(plan.tables, "Summing", CHUNK_ROWS)

    def covers(self, basis: Basis) -> NumpyArray:
        return self._plan.covers(basis)

    def sums(self, basis: Basis) -> NumpyArray:
        sums: NumpyArray = self._tables.sums(basis)
        sums *= self._scale
        return sums

    @functools.cached_property
    def _everything(self) -> Basis:
        return self._plan.everything()

    def residual(self, selected: Basis, weights: NumpyArray) -> Residual:
        project = self._tables.correlations(selected, self._scale * weights)
        return Residual(
            project, lambda _: self._everything.names[most_correlated(project(self._everything))]
        )

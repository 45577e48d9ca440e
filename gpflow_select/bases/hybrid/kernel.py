"""The hybrid's kernel: the user's, with the terms that were added to it and the features."""

import re
from typing import Any

import gpflow
import numpy as np
from gpflow import kernels
from gpflow.kernels import Kernel

from ...support.internals import FollowsCheckpoints
from ...support.pickling import stored
from ..kernels import WrappedKernel
from ..rules.terms import Term, columns_of, terms_of

_ADDED = re.compile(r"term(?P<term>\d+)_(local|x(?P<column>\d+)_season\d+)")
"""A name says all that it takes to make the term again, when a checkpoint is restored."""


@stored
class HybridKernel(WrappedKernel, FollowsCheckpoints):
    """
    `point_scale` (`kernel` + the added terms) + `feature_scale` Σ λ φφᵀ.

    Each added term is an attribute. `term0_local` is a Matérn 3/2 on the inputs of the user's first
    term, and `term0_x2_season0` is a `Periodic` times a Matérn 3/2 on column 2 of those.
    """

    def __init__(self, kernel: Kernel, inducing_variable: Any) -> None:
        super().__init__(kernel, inducing_variable)
        positive = gpflow.utilities.positive()
        # The kernel's own variance does this one's job, unless the kernel is frozen.
        self.point_scale = gpflow.Parameter(1.0, transform=positive, trainable=False)
        has_features = inducing_variable.indices.shape[0] > 0
        self.feature_scale = gpflow.Parameter(1.0, transform=positive, trainable=has_features)
        if isinstance(kernel, HybridKernel):
            for name in kernel.optional_names():
                setattr(self, name, getattr(kernel, name))

    @property
    def added_terms(self) -> tuple[Term, ...]:
        own = terms_of(self.kernel)
        return tuple(
            Term(terms_of(getattr(self, name))[0].factors, (), own[int(found["term"])].owner, name)
            for name in sorted(vars(self))
            if (found := _ADDED.fullmatch(name))
        )

    def add_local(self, term: int) -> str:
        """Adds it with GPflow's default values, and returns its name."""
        return self._add(f"term{term}_local")

    def add_season(self, term: int, column: int) -> str:
        count = sum("season" in name for name in self.optional_names())
        return self._add(f"term{term}_x{column}_season{count}")

    def _add(self, name: str) -> str:
        setattr(self, name, self.blank(name))
        return name

    def optional_names(self) -> list[str]:
        return sorted(filter(_ADDED.fullmatch, vars(self)))

    def blank(self, name: str) -> Kernel | None:
        if (found := _ADDED.fullmatch(name)) is None:
            return None
        if found["column"] is None:
            term = terms_of(self.kernel)[int(found["term"])]
            columns = columns_of([term], self.inducing_variable.Z.shape[1])
            return kernels.Matern32(lengthscales=np.ones(len(columns)), active_dims=columns)
        columns = [int(found["column"])]
        memory = kernels.Matern32(active_dims=columns)
        gpflow.set_trainable(memory.variance, False)  # The other factor has one too.
        return kernels.Periodic(kernels.SquaredExponential(active_dims=columns)) * memory

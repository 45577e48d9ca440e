"""The classes that old pickles name, wherever they have moved to."""

import functools
import sys
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from ..utilities.arrays import NumpyArray
from ..utilities.saving import IMPORTED_ON_DEMAND, STORED, stored_class

MOVED = {
    "candidates": ["ScoreTable"],
    "diagnostics": ["Diagnosis"],
    "families.fourier.candidates": ["FourierFeatures"],
    "families.fourier.features": ["SelectedFourierFeatures", "FourierBasis"],
    "families.hilbert.candidates": ["HilbertSpace"],
    "families.hilbert.features": ["SelectedHilbertSpace", "HilbertBasis"],
    "families.products": ["ProductTree"],
    "families.spherical.axes_basis": ["AxesBasis"],
    "families.spherical.candidates": ["SphericalHarmonics"],
    "families.spherical.gpfy_basis": ["GpfyBasis", "_Tables"],
    "families.spherical.inducing_variable": ["SelectedSphericalHarmonics"],
    "inputs": ["SelectionWarning"],
    "kernels": ["FiniteRankKernel"],
    "model": ["SelectedSGPR"],
    "phase_objective": ["PhaseObjective", "_Layout"],
    "phase_truncation": ["PhaseTruncationFit"],
    "posterior": ["SelectedPosterior"],
    "saved_state": ["SavedState"],
    "selector": ["Selector"],
    "stored_sums": ["StoredSums"],
    "tools.phase_objective": ["_unpacked_format_4"],
}
"""The modules that 0.1.0's pickles name. But for the last, later ones name only `gpflow_select`."""

for _name in "PhaseObjective", "PhaseLayout", "_unpacked_format_4":
    IMPORTED_ON_DEMAND[_name] = f"{__package__}.phase_truncation"


class _Retired:
    """A stand-in for what a score table's basis had cached, which nothing needs now."""

    def __new__(cls, *_: object) -> "_Retired":
        return super().__new__(cls)


def _levels(name: str, total: NumpyArray, by_input: NumpyArray) -> object:
    return STORED["Levels"](name, total, by_input, tuple(range(by_input.shape[1])))


def _old_basis(levels: Callable[..., tuple[str, NumpyArray, NumpyArray]]) -> type:
    """Returns a stand-in for the basis in a score table, which now keeps only its levels."""
    return type(
        "OldBasis", (_Retired,), {"levels": lambda self: _levels(*levels(self, self.indices))}
    )


class _OldScoreTable:
    """A `ScoreTable` of format 1, which kept the candidates' basis. It converts as it is filled."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        basis = state.pop("_basis")
        blocks = np.zeros(len(basis.indices), dtype=np.int64)
        vars(self).update(state, levels=basis.levels(), blocks=blocks)
        self.__class__ = STORED["ScoreTable"]


_REPLACED = {
    "ScoreTable": _OldScoreTable,
    "ProductTree": _Retired,
    "_Tables": _Retired,
    "HilbertBasis": _old_basis(lambda b, j: ("frequency", np.linalg.norm(j, axis=1), j - b.first)),
    "FourierBasis": _old_basis(
        lambda b, j: ("frequency", j[:, 1], np.eye(len(b.bounds), dtype=int)[j[:, 0]] * j[:, 1:2])
    ),
    "AxesBasis": _old_basis(
        lambda b, j: ("degree", j.sum(axis=1), j[:, np.argsort(b.axis_order)][:, :-1])
    ),
    "GpfyBasis": _old_basis(
        lambda b, j: ("degree", j[:, 0], j[:, :1].repeat(len(b.axis_order) - 1, 1))
    ),
}
_RENAMED = {"_Layout": "PhaseLayout"}


def _find(name: str, among: list[str]) -> type:
    """Returns a class by the name that an old pickle has for it."""
    if name not in among:
        raise AttributeError(f"This module of gpflow_select 0.1.0 has no attribute {name!r}")
    return _REPLACED.get(name) or stored_class(_RENAMED.get(name, name))


def answer_to_old_names() -> None:
    """Registers stand-ins for the old modules, which unpickling then finds."""
    for path, names in MOVED.items():
        steps = f"gpflow_select.{path}".split(".")
        for depth in range(2, len(steps) + 1):
            name = ".".join(steps[:depth])
            module = sys.modules.setdefault(name, types.ModuleType(name))
        vars(module)["__getattr__"] = functools.partial(_find, among=names)

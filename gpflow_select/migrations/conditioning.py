"""What the default kept in formats 3 and 4, and its conversion to today's arrays."""

from typing import Any, cast

import numpy as np
import tensorflow as tf

from ..data.rows import Rows
from ..features.basis import Basis
from ..hybrid.conditioned_model import ConditionedModel
from ..hybrid.family import Hybrid
from ..hybrid.posterior.arrays import Arrays
from ..hybrid.posterior.cells import Cells
from ..hybrid.posterior.conditioning import Choices, Conditioned, condition
from ..hybrid.posterior.local_scale import Misfits
from ..hybrid.posterior.merging import Sites
from ..hybrid.posterior.patches import Lattice
from ..hybrid.posterior.posterior import HybridPosterior
from ..hybrid.posterior.state import KeptConditioning
from ..sgpr.cache import CachedSums
from ..sgpr.means import mean_at
from ..sgpr.parts import ModelParts
from ..utilities.arrays import Array
from ..utilities.internals import FollowsCheckpoints
from ..utilities.parameters import TENSOR_READER, NumpyReader, float_variables
from ..utilities.saving import (
    ResizableState,
    Transient,
    python_value,
    resizable,
    stored,
    with_free_axes,
)

_CHOSEN_COUNTS = 0, 30, 100, 128
"""The numbers of neighbours that those releases chose by themselves."""

_FORMAT_3_CACHE_SIZE = 16
"""Its posterior's cache ends before the lattice."""


@stored
class MergedRows(ResizableState):
    """Format 4's sites, with the boxes of their cells and their lattice."""

    def __init__(self, widths: tuple[int, int]) -> None:
        cells = Cells.none(np.ones(widths[0]))._asdict()
        boxes = {name: cells[name] for name in ("positions", "squares", "lowest", "highest")}
        arrays = Rows.none(widths)._asdict() | boxes | Lattice.none(widths[0])._asdict()
        super().__init__(**with_free_axes(arrays))


@stored
class Conditioning(ResizableState, CachedSums, FollowsCheckpoints):
    """
    The rows and their sums. Format 4 adds `merged`, and `is_scaled` if it has a local scale.

    Format 3 is format 4 with its rows as the sites, no patches, and nearness by distance.
    """

    def __init__(self, widths: tuple[int, int]) -> None:
        super().__init__(
            **with_free_axes(Rows.none(widths)._asdict()),
            members=(np.zeros((0, 0), np.int64), 2),
            scale=(np.ones(widths[0]), 0),
            num_neighbours=(np.int32(0), 0),
            is_complete=(True, 0),
            rows_id=(np.int64(0), 0),
            sums=(np.zeros((0, 0)), 2),
            key=(np.zeros(0), 1),
        )

    def optional_names(self) -> list[str]:
        return [name for name in ("merged", "is_scaled") if name in vars(self)]

    def blank(self, name: str) -> MergedRows | tf.Variable | None:
        if name == "merged":
            return MergedRows((self.X.shape[1], self.Y.shape[1]))
        return resizable(True, name, 0) if name == "is_scaled" else None

    def dependencies(self, basis: Basis, parts: ModelParts) -> list[Array]:
        few = Rows(*(tf.constant(each[:8]) for each in _rows_in(self)))
        probes = mean_at(parts.mean, few.X), parts.noise_at(few)
        numbers = [each + 1e4 * tf.reduce_sum(tf.abs(each)) for each in probes]
        numbers += [each for block in basis.blocks for each in block.key(TENSOR_READER)]
        return [*numbers, *float_variables([parts]), self.num_neighbours > 0]

    def converted(self, model: ConditionedModel) -> KeptConditioning:
        """Returns today's state. It has the stored arrays, which serve until something changes."""
        rows = _rows_in(self)
        count = int(python_value(self.num_neighbours))
        is_chosen = cast(Hybrid, model.origin.family).neighbours is None and count in _CHOSEN_COUNTS
        choices = Choices(None if is_chosen else count, "is_scaled" in vars(self))
        state = KeptConditioning(model.columns.widths, choices)
        state.hold_rows(rows, bool(self.is_complete), self.rows_id)
        if self.are_current(model.basis(), model.parts, self.rows_id):
            found = self._conditioned(rows, count)
            if choices.is_scaled:
                found = found._replace(misfits=_corrected_misfits(model, rows, choices))
            state.keep_result(_functions_of(model), model.parts, found)
        return state

    def _conditioned(self, rows: Rows, count: int) -> Conditioned:
        widths = rows.X.shape[1], rows.Y.shape[1]
        is_format_4 = "merged" in vars(self)
        sites = _rows_in(self.merged) if is_format_4 else rows
        lattice = Lattice.none(widths[0])
        cells = Cells.of(sites.X, python_value(self.members), python_value(self.scale))
        # Round-off breaks the ties between the rows of a grid, so these are made as they were.
        squares = tf.reduce_sum(tf.constant(cells.positions) ** 2, axis=2).numpy()
        cells = cells._replace(squares=np.where(np.isfinite(cells.squares), squares, np.inf))
        if is_format_4:
            lattice = Lattice(*(python_value(getattr(self.merged, n)) for n in Lattice._fields))
        return Conditioned.none(widths)._replace(
            sums=python_value(self.sums),
            tallies=np.array([rows.size, 0.0]),
            num_neighbours=np.array(count, np.int32),
            ranks_by_kernel=np.array(is_format_4),
            sites=Sites(sites, np.zeros(0, np.int64)),
            cells=cells,
            lattice=lattice,
            # The file does not say which site each row went into, so no update can be in place.
            num_added=np.array(rows.size),
        )


@stored
class NeighbourPosterior:
    """An object that turns into a `HybridPosterior` as it is filled."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        is_scaled = state.pop("is_scaled", False)
        vars(self).update(state, _in_numpy=Transient())
        self.__class__ = HybridPosterior
        if state["cache"] is not None:
            _complete_cache(cast(HybridPosterior, self), is_scaled)


def _complete_cache(posterior: HybridPosterior, is_scaled: bool) -> None:
    """Appends the arrays that are new since the posterior's format."""
    old = tuple(posterior.cache or ())
    widths = old[2].shape[1], old[1].shape[1]
    has_lattice = len(old) > _FORMAT_3_CACHE_SIZE
    misfits = None
    if is_scaled:
        model = cast(ConditionedModel, posterior._model)
        state = model.conditioning()
        misfits = _corrected_misfits(model, state.held_rows(), Choices(None, is_scaled=True))
    observed = np.zeros((0, old[0].shape[0] + widths[1]))
    new = Arrays.none(widths, is_scaled)._replace(
        ranks_by_kernel=np.array(has_lattice), observed=observed, misfits=misfits
    )
    cache = [*map(tf.convert_to_tensor, old), *map(tf.constant, new.flat()[len(old) :])]
    if isinstance(old[0], tf.Variable):
        pairs = zip(cache, new.shapes(), strict=True)
        cache = [tf.Variable(each, trainable=False, shape=shape) for each, shape in pairs]
    posterior.cache = tuple(cache)


def _rows_in(holder: ResizableState) -> Rows:
    return Rows(*(python_value(getattr(holder, name)) for name in Rows._fields))


def _corrected_misfits(model: ConditionedModel, rows: Rows, choices: Choices) -> Misfits | None:
    """Returns today's misfits. Format 4 made its scale from sites that had lost their scatter."""
    return condition(_functions_of(model), model.parts, rows, choices).misfits


def _functions_of(model: ConditionedModel) -> Basis:
    return model.basis().numpy().with_parameters(NumpyReader())

"""What the default saved in formats 3 to 5. Its rows, its choices and a stream's sums are kept."""

from typing import cast

import numpy as np
import tensorflow as tf

from ..data.rows import Rows, Summary
from ..hybrid.conditioned_model import ConditionedModel
from ..hybrid.family import Hybrid
from ..hybrid.kept_rows import KeptRows
from ..hybrid.loss.objective import Objective
from ..hybrid.model import HybridSGPR
from ..hybrid.posterior.conditioning import Choices
from ..hybrid.posterior.form import Sums
from ..utilities.internals import IN_SOME_FORMATS, FollowsCheckpoints, state_variable
from ..utilities.parameters import float_variables
from ..utilities.saving import STORED, python_value, resizable, stored, upgrade
from ..utilities.threads import lock_of
from .sums import has_all, upgrade_sums

_CHOSEN_COUNTS = 0, 30, 100, 128
"""The numbers of neighbours that formats 3 and 4 chose by themselves."""

_HOLDERS = "rows", "result", "misfits", "merged", "exact"
_TYPES = {
    ("members", "numbers", "of_row", "num_added", "rows_id", "stamp"): np.int64,
    ("ranks_by_kernel", "is_complete", "is_exact", "is_scaled", "is_whole"): bool,
    ("neighbours",): np.int32,
}
"""The types of the old variables that are not floats, by the ends of their names."""


@stored
class OldState(tf.Module, FollowsCheckpoints):
    """Any holder of variables that the default had. It takes whatever a file has in it."""

    def blank(self, name: str) -> "OldState | tf.Variable":
        if name in _HOLDERS:
            return OldState()
        dtype = next((kind for ends, kind in _TYPES.items() if name.endswith(ends)), np.float64)
        return state_variable(np.zeros((), dtype), name, tf.TensorShape(None))


for _name in "Conditioning", "MergedRows", "KeptConditioning", "SavedTuple", "UnsavedExact":
    STORED[_name] = OldState

IN_SOME_FORMATS[HybridSGPR] = dict.fromkeys(("_conditioning", "_conditioned"), lambda _: OldState())
IN_SOME_FORMATS[Objective] = {"scatter": lambda _: resizable(0.0, "scatter", 0)}


@upgrade.register
def _upgrade_default(model: ConditionedModel) -> None:
    upgrade(model.inducing_variable, model.kernel)
    for name, read in ("_conditioning", _of_formats_3_and_4), ("_conditioned", _of_format_5):
        if name in vars(model):
            with lock_of(model), tf.init_scope():
                old = vars(model)[name]
                delattr(model, name)
                _keep_rows(model, old, *read(model, old))
    upgrade_sums(model)


def _of_formats_3_and_4(model: ConditionedModel, old: OldState) -> tuple[Rows, Choices, Sums]:
    rows = _rows_in(old)
    count = int(old.num_neighbours)
    is_chosen = cast(Hybrid, model.origin.family).neighbours is None and count in _CHOSEN_COUNTS
    choices = Choices(None if is_chosen else count, "is_scaled" in vars(old))
    return rows, choices, Sums(python_value(old.sums), count > 0, rows.size)


def _of_format_5(model: ConditionedModel, old: OldState) -> tuple[Rows, Choices, Sums]:
    count = int(old.neighbours)
    result = old.result
    sums = Sums(python_value(result.sums), int(result.num_neighbours) > 0, *result.tallies.numpy())
    return _rows_in(old.rows), Choices(None if count < 0 else count, "misfits" in vars(old)), sums


def _keep_rows(
    model: ConditionedModel, old: OldState, rows: Rows, choices: Choices, sums: Sums
) -> None:
    if "scatter" not in vars(model._objective):  # Format 3 averaged no replicates.
        model._objective.scatter = resizable(0.0, "scatter", 0)
    if not model._state.is_streamed():
        model._state.start_anew(Summary.of(rows))
    model._kept_rows = kept = KeptRows(model.columns.widths, choices)
    kept.hold(rows, bool(old.is_complete) or sums.matrix.size == 0, int(old.rows_id))
    key = python_value(old.key)
    if not kept.are_all and key.size and has_all(key, float_variables([model.parts])):
        kept.keep_sums(sums, model._fingerprint())


def _rows_in(holder: OldState) -> Rows:
    return Rows(*(python_value(getattr(holder, name)) for name in Rows._fields))

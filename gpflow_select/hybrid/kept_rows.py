"""What the default saves beside its selection and its parts: its rows, and a stream's sums."""

import zlib

import numpy as np
import tensorflow as tf

from ..data.rows import Rows
from ..sgpr.distinct import without_copies
from ..sgpr.fingerprint import Fingerprint
from ..sgpr.training_rows import STREAMED
from ..utilities.internals import hiding
from ..utilities.saving import ResizableState, python_value, stored, with_free_axes
from .outliers import without_outliers
from .posterior.conditioning import Choices
from .posterior.form import Sums

_CHOSEN = -1
"""What is saved for the number of neighbours if the user left it open."""

_FLAGS = Choices._fields[1:]

_UNLISTED = *Rows._fields, "outliers", "is_complete", "rows_id", "stamp", "sums", "tallies", "key"
"""`parameter_dict` carries only the choices, which are part of the selection."""


@stored
class KeptRows(ResizableState, hiding(*_UNLISTED)):  # type: ignore[misc]
    """
    The rows that the default is conditioned on, and the selection's `Choices`.

    `rows_id` is the checksum of the model's rows, or `STREAMED`, and `stamp` tells streams apart.
    Unless `is_complete`, the rows are a stream's sample. `sums` and `tallies` are then the `Sums`
    of the whole stream, and `key` is that of the fingerprint that they were made with.
    """

    def __init__(self, widths: tuple[int, int], choices: Choices) -> None:
        super().__init__(
            **with_free_axes(Rows.none(widths)._asdict()),
            neighbours=(np.int32(_CHOSEN if choices.neighbours is None else choices.neighbours), 0),
            **{name: (getattr(choices, name), 0) for name in _FLAGS},
            outliers=(np.zeros((0, sum(widths))), 1),
            is_complete=(True, 0),
            rows_id=(np.int64(0), 0),
            stamp=(np.int64(0), 0),
            sums=(np.zeros((0, 0)), 2),
            tallies=(np.zeros(3), 0),
            key=(np.zeros(0), 1),
        )

    @property
    def choices(self) -> Choices:
        count = int(python_value(self.neighbours))
        flags = (bool(python_value(getattr(self, name))) for name in _FLAGS)
        return Choices(None if count == _CHOSEN else count, *flags)

    @property
    def rows(self) -> Rows:
        return Rows(*(python_value(getattr(self, name)) for name in Rows._fields))

    @property
    def counted_rows(self) -> Rows:
        """The rows as the posterior counts them: without `outliers`, and perhaps without copies."""
        rows = without_outliers(self.rows, python_value(self.outliers))
        return without_copies(rows) if self.choices.counts_copies_once else rows

    @property
    def are_all(self) -> bool:
        return bool(python_value(self.is_complete))

    def marks(self) -> list[tf.Variable]:
        """Returns the few numbers that stand for all of this in a posterior's fingerprint."""
        return [*(getattr(self, name) for name in Choices._fields), self.rows_id, self.stamp]

    def hold(self, rows: Rows, is_complete: bool, rows_id: int) -> None:
        """Replaces the rows, and forgets any sums."""
        stamp = sum(zlib.crc32(each.tobytes()) for each in rows) if rows_id == STREAMED else 0
        self.assign(**rows._asdict(), is_complete=is_complete, rows_id=rows_id, stamp=stamp)
        self.assign(sums=np.zeros((0, 0)), key=[])

    def keep_sums(self, sums: Sums, made_with: Fingerprint) -> None:
        self.assign(key=[])
        self.assign(sums=sums.matrix, tallies=sums[1:], key=made_with.key)

    def sums_for(self, present: Fingerprint) -> Sums | None:
        """Returns the stream's sums, unless they are stale."""
        if not present.matches(self.key):
            return None
        are_in_cells, num_rows, leftover = python_value(self.tallies)
        return Sums(python_value(self.sums), bool(are_in_cells), int(num_rows), leftover)

"""The hybrid's inducing variable, and the kernel that goes with it."""

import re

import gpflow
import numpy as np
import tensorflow as tf
from gpflow import kernels
from gpflow.kernels import Kernel

from ..data.rows import Summary
from ..features.basis import Basis
from ..features.block import Block
from ..features.hilbert.family import OnHilbertBoxes
from ..features.hilbert.kernel_blocks import boxes_of, first_frequency, hilbert_blocks, waves_in
from ..features.inducing_variables import WrappedKernel, base_kernel, constructor_indices
from ..kernels.terms import Term, columns_of, noise_terms, signal_terms, terms_of
from ..utilities.arrays import NumpyArray
from ..utilities.internals import FollowsCheckpoints
from ..utilities.saving import SavedState, python_value, stored, tensor_value, upgrade
from .fading import DataRegion, FadedBlock, FadedCorrelation, FadingBlock
from .family import Hybrid
from .point_block import Amplitude, point_block

_ADDED = re.compile(r"term(?P<term>\d+)_(local|x(?P<column>\d+)_(season\d+|trend))")
"""An added term's name says all that it takes to make it again when a checkpoint is restored."""


@stored
class HybridState(SavedState, FollowsCheckpoints):
    """The hybrid's saved state."""


@stored
class SelectedHybrid(OnHilbertBoxes):
    """
    Inducing points `Z`, and features with `indices`, `bounds` and `boundary`.

    Either may be empty. `Selector.select` makes one. Use it with `kernel_for(kernel,
    inducing_variable)`. The points come first and are whitened, so Kuu = I.
    """

    def __init__(
        self,
        Z: NumpyArray,
        features: Basis,
        log_weights: NumpyArray,
        region: DataRegion,
        amplitudes: tuple[float, float],
    ) -> None:
        """
        Saves a selection.

        :param amplitudes: A factor on g's kernel, and the variance of h once it has faded.
        """
        indices = np.empty((0, 1), dtype=np.int64)
        blocks = np.empty(0, dtype=np.int64)
        if features.blocks:
            indices, blocks = constructor_indices(features, is_plain=False)  # type: ignore[assignment]
        if features.order is not None:
            log_weights = log_weights[np.argsort(features.order)]
        bounds, boundary = boxes_of(features.blocks)
        resizing = {"Z": Z, "indices": indices, "blocks": blocks, "log_weights": log_weights}
        fixed = {"bounds": bounds, "first": first_frequency(boundary), **region._asdict()}
        state = HybridState(tuple(resizing), **resizing, **fixed, amplitudes=np.array(amplitudes))
        super().__init__(None, state)

    @staticmethod
    def of_points(Z: NumpyArray, kernel: Kernel, summary: Summary) -> "SelectedHybrid":
        """Returns a selection of these points and no features, for rows of this summary."""
        empty = Hybrid(None).empty_basis(kernel, summary.inputs)
        return SelectedHybrid(
            Z, empty, np.empty(0), DataRegion.of(empty, summary, True), (1.0, 0.0)
        )

    @property
    def Z(self) -> tf.Tensor:
        return tensor_value(self._state.Z)

    @property
    def indices(self) -> tf.Tensor:
        return tensor_value(self._state.indices)

    @property
    def num_inducing(self) -> int:
        return len(python_value(self._state.Z)) + len(python_value(self._state.indices))

    def any_basis(self, kernel: Kernel) -> tuple[Basis, int]:
        return self.as_basis(kernel, self.Z.shape[1]), self.Z.shape[1]

    def as_basis(self, kernel: Kernel, num_columns: int) -> Basis:
        if num_columns != self.Z.shape[1]:
            raise ValueError(
                f"The points have {self.Z.shape[1]} column(s), but X has {num_columns}. Pass the "
                "columns that they were selected on."
            )
        upgrade(self, kernel)
        point_scale = getattr(kernel, "point_scale", None)
        feature_scale = getattr(kernel, "feature_scale", None)
        state = self._state
        amplitudes = tf.convert_to_tensor(self._state.amplitudes)
        points = point_block(signal_terms(kernel), self.Z, Amplitude(amplitudes[0], point_scale))
        kernel = base_kernel(kernel)
        empty_blocks = self._boxed(
            hilbert_blocks(kernel, num_columns, skip_others=True), num_columns
        )
        if not empty_blocks:
            return Basis((points,), noise_terms(kernel))
        features = self._filled(empty_blocks, kernel)
        region = DataRegion(*(tf.convert_to_tensor(getattr(state, n)) for n in DataRegion._fields))
        blocks: list[Block] = [points]
        for number, block in enumerate(features.blocks):
            rows, _ = self._rows_of(number)
            blocks.append(
                FadingBlock(
                    indices=block.indices,
                    terms=block.terms,
                    columns=block.columns,
                    inner=(block,),
                    stored_log_weights=tf.gather(state.log_weights, rows),
                    amplitude=Amplitude(1.0, feature_scale),
                    region=None if waves_in(block) is None else region,
                )
            )

        boxed = [block for block in empty_blocks if waves_in(block) is not None]
        if boxed:
            fading = Term(
                (FadedCorrelation(state.core, state.rates),), (), boxed[0].terms[0].summand
            )
            blocks.append(
                FadedBlock(points.indices[:0], (fading,), (), region, Amplitude(amplitudes[1]))
            )
        return features.with_blocks(blocks)

    def kernel_class(self) -> type[WrappedKernel]:
        return HybridKernel

    def move_points(self, Z: NumpyArray) -> None:
        """Replaces the points in place, so that compiled functions see the new ones."""
        self._state.Z.assign(Z)

    def approximates_plain_kernel(self) -> bool:
        has_features = len(python_value(self._state.indices)) > 0
        return not has_features and bool(python_value(self._state.amplitudes)[0] == 1)


@stored
class HybridKernel(WrappedKernel, FollowsCheckpoints):
    """
    The hybrid's prior: `point_scale` (`kernel` + added terms) + `feature_scale` Σ λ φφᵀ.

    Each added term is an attribute. `term0_local` is a Matérn 3/2 on the inputs of the user's first
    term, and `term0_x2_season0` is a `Periodic` times a Matérn 3/2 on column 2 of those.
    `term0_x2_trend` is a Matérn 3/2 on that column, which is far longer than the data.
    """

    inducing_variable: SelectedHybrid

    def __init__(self, kernel: Kernel, inducing_variable: SelectedHybrid) -> None:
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
        users_terms = terms_of(self.kernel)
        added = []
        for name in self.optional_names():
            extended = users_terms[int(name.split("_")[0].removeprefix("term"))]
            (term,) = terms_of(getattr(self, name))
            added.append(Term(term.factors, (), extended.summand, added_as=name))
        return tuple(added)

    def add_local(self, term: int) -> str:
        """Adds a local term beside the user's term of this number, and returns its name."""
        return self._add(f"term{term}_local")

    def add_season(self, term: int, column: int) -> str:
        """Adds a season on one column of the user's term of this number, and returns its name."""
        count = sum("season" in name for name in self.optional_names())
        return self._add(f"term{term}_x{column}_season{count}")

    def add_trend(self, term: int, column: int) -> str:
        """Adds a slow term on one column of the user's term of this number. Returns its name."""
        return self._add(f"term{term}_x{column}_trend")

    def _add(self, name: str) -> str:
        setattr(self, name, self.blank(name))
        return name

    def optional_names(self) -> list[str]:
        return sorted(filter(_ADDED.fullmatch, vars(self)))

    def blank(self, name: str) -> Kernel | None:
        found = _ADDED.fullmatch(name)
        if found is None:
            return None
        if found["column"] is None:
            term = terms_of(self.kernel)[int(found["term"])]
            columns = columns_of([term], self.inducing_variable.Z.shape[1])
            return kernels.Matern32(lengthscales=np.ones(len(columns)), active_dims=columns)
        columns = [int(found["column"])]
        if name.endswith("trend"):
            slow = kernels.Matern32(active_dims=columns)
            gpflow.set_trainable(slow.lengthscales, False)
            return slow
        memory = kernels.Matern32(active_dims=columns)
        gpflow.set_trainable(memory.variance, False)  # The other factor has one too.
        return kernels.Periodic(kernels.SquaredExponential(active_dims=columns)) * memory

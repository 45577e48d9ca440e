"""The hybrid's inducing variable."""

from typing import Any

import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel

from ...legacy.fading import Format2Support
from ...support.arrays import NumpyArray
from ...support.internals import FollowsCheckpoints
from ...support.pickling import stored
from ...support.saved_state import SavedState, python_value, resizable, tensor_value
from ..basis import Basis
from ..hilbert.inducing_variable import OnHilbertBoxes
from ..hilbert.layout import blocks_for, boxes_of, first_frequency, waves_in
from ..inducing_variables import constructor_rows
from ..kernels import base_kernel
from ..rules.terms import Term, noise_terms, signal_terms
from .fading import FadedBlock, FadedCorrelation, FadingBlock, Support
from .kernel import HybridKernel
from .points import Amplitude, point_block


@stored
class HybridState(SavedState, FollowsCheckpoints):
    """Only format 2 has `fades`, and with them the features fade as they did then."""

    def optional_names(self) -> list[str]:
        return ["fades"] * hasattr(self, "fades")

    def blank(self, name: str) -> Any:
        return resizable(np.zeros(self.gaps.shape[:2]), name, 0) if name == "fades" else None


@stored
class SelectedHybrid(OnHilbertBoxes):
    """
    Inducing points `Z`, and features with `indices`, `bounds` and `boundary`. Either may be empty.

    `Selector.select` makes one. Use it with `kernel_for(kernel, inducing_variable)`. The points
    come first and are whitened, so Kuu = I.
    """

    def __init__(
        self,
        Z: NumpyArray,
        features: Basis,
        log_weights: NumpyArray,
        support: Support,
        amplitudes: tuple[float, float],
    ) -> None:
        """:param amplitudes: A factor on g's kernel, and the variance of h once it has faded."""
        indices, blocks = np.empty((0, 1), dtype=np.int64), np.empty(0, dtype=np.int64)
        if features.blocks:
            indices, blocks = constructor_rows(features, is_plain=False)  # type: ignore[assignment]
        if features.order is not None:
            log_weights = log_weights[np.argsort(features.order)]
        bounds, boundary = boxes_of(features.blocks)
        resizing = {"Z": Z, "indices": indices, "blocks": blocks, "log_weights": log_weights}
        fixed = {"bounds": bounds, "first": first_frequency(boundary), **support._asdict()}
        state = HybridState(tuple(resizing), **resizing, **fixed, amplitudes=np.array(amplitudes))
        super().__init__(None, state)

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
        scales = [getattr(kernel, name, None) for name in ("point_scale", "feature_scale")]
        state, amplitudes = self._state, tf.convert_to_tensor(self._state.amplitudes)
        points = point_block(signal_terms(kernel), self.Z, Amplitude(amplitudes[0], scales[0]))
        kernel = base_kernel(kernel)
        domains = self._boxed(blocks_for(kernel, num_columns, skip_others=True), num_columns)
        if not domains:
            return Basis((points,), noise_terms(kernel))
        features = self._filled(domains, kernel)
        kind: Any = Format2Support if hasattr(state, "fades") else Support
        support = kind(*(tf.convert_to_tensor(getattr(state, name)) for name in kind._fields))
        blocks: list[Any] = [points]
        for number, block in enumerate(features.blocks):
            weights = tf.gather(state.log_weights, self._rows_of(number)[0])
            own = Amplitude(1.0, scales[1]), None if waves_in(block) is None else support
            blocks.append(
                FadingBlock(block.indices, block.terms, block.columns, (block,), weights, *own)
            )
        if fading := tuple(term for b in domains if waves_in(b) is not None for term in b.terms):
            if kind is Support:
                fading = (Term((FadedCorrelation(state.core, state.rates),), (), fading[0].owner),)
            blocks.append(
                FadedBlock(points.indices[:0], fading, (), support, Amplitude(amplitudes[1]))
            )
        return features.with_blocks(blocks)

    def kernel_class(self) -> Any:
        return HybridKernel

    def move_points(self, Z: NumpyArray) -> None:
        self._state.Z.assign(Z)

    def features_alone(self, basis: Basis) -> Basis:
        return basis.with_blocks([b.inner[0] for b in basis.blocks if isinstance(b, FadingBlock)])

    def note_plain_kernel(self) -> None:
        has_features = len(python_value(self._state.indices)) > 0
        if has_features or python_value(self._state.amplitudes)[0] != 1:
            super().note_plain_kernel()

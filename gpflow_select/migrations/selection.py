"""The hybrid's selection, as formats 2 to 5 saved it."""

import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel

from ..features.hilbert.kernel_blocks import hilbert_blocks, waves_in
from ..features.inducing_variables import base_kernel
from ..hybrid.inducing_variable import HybridState, SelectedHybrid
from ..kernels import matrices
from ..utilities.internals import IN_SOME_FORMATS
from ..utilities.parameters import NumpyReader
from ..utilities.saving import resizable, upgrade

IN_SOME_FORMATS[HybridState] = {
    "fades": lambda state: resizable(np.zeros(state.gaps.shape[:2]), "fades", 0),
    "rounds_probes": lambda _: resizable(True, "rounds_probes", 0),
}


@upgrade.register
def _upgrade_selection(features: SelectedHybrid, kernel: Kernel) -> None:
    state = features._state
    if "rounds_probes" in vars(state):
        del state.rounds_probes
    if "fades" in vars(state):
        with tf.init_scope():
            _convert_fading(state, base_kernel(kernel))
        del state.fades


def _convert_fading(state: HybridState, kernel: Kernel) -> None:
    """
    Converts format 2's features, which carried on through the gaps where `fades` is zero.

    What took their place beyond the data was a multiple of the kernel, and is now a variance.
    """
    gaps = np.asarray(state.gaps) * np.asarray(state.fades)[..., None]
    scale, variance = np.asarray(state.amplitudes)
    blocks = hilbert_blocks(kernel, len(gaps), skip_others=True)
    terms = [term for block in blocks if waves_in(block) is not None for term in block.terms]
    if terms:
        variance *= matrices.diagonal(NumpyReader(), terms, np.zeros((1, len(gaps)))).item()
    for name, value in ("gaps", gaps), ("amplitudes", np.array([scale, variance])):
        setattr(state, name, resizable(value, name, 0))

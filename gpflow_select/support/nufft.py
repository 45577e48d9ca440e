"""Sums of waves over rows, by non-uniform FFT."""

import numpy as np

from .arrays import NumpyArray

_TOLERANCE = 1e-12
"""Close to the round-off of direct sums."""


def transform(angles: list[NumpyArray], values: NumpyArray, shape: list[int]) -> NumpyArray:
    """Σ_n values_vn exp(i k·t_n), as [V, *shape]. Two real rows share each complex transform."""
    import finufft  # It loads an OpenMP runtime, which most fits have no need of.

    count = len(values)
    scales = np.maximum(np.abs(values).max(axis=1), 1e-300)
    packed = np.zeros(((count + 1) // 2, values.shape[1]), dtype=complex)
    packed.real, packed.imag[: count // 2] = (values[i::2] / scales[i::2, None] for i in (0, 1))
    tolerance = max(_TOLERANCE, 1e-15 * max(shape))  # A high multiple of an angle is no more exact.
    plan = finufft.Plan(1, tuple(shape), len(packed), tolerance, 1, nthreads=1, upsampfac=2.0)
    plan.setpts(*(each - 2 * np.pi * np.rint(each / (2 * np.pi)) for each in angles))
    both = plan.execute(packed).reshape(len(packed), *shape)
    mirrored = np.flip(both, tuple(range(1, both.ndim))).conj()
    tables = np.empty((count, *shape), dtype=complex)
    tables[::2], tables[1::2] = (both + mirrored) / 2, ((both - mirrored) / 2j)[: count // 2]
    tables *= scales.reshape(-1, *[1] * len(shape))
    return tables


def wave_sums(angle: NumpyArray, values: NumpyArray, count: int) -> NumpyArray:
    """Σ_n values_n exp(i k t_n) for k < `count`, as [count, P]."""
    return transform([angle], values.T, [2 * int(count) + 1])[:, count:-1].T

"""Sums of waves over rows, by the non-uniform fast Fourier transform (NUFFT)."""

import numpy as np

from .arrays import NumpyArray

_TOLERANCE = 1e-12
"""Close to the round-off of direct sums."""


def nufft(angles: list[NumpyArray], values: NumpyArray, shape: list[int]) -> NumpyArray:
    """
    Returns Σ_n values_vn exp(i k·t_n) as [V, *shape], with k centred on zero along each axis.

    Two real rows of `values` share each complex transform.
    """
    import finufft  # It loads an OpenMP runtime, which most fits have no need of.

    count = len(values)
    scales = np.maximum(np.abs(values).max(axis=1), 1e-300)
    packed = np.zeros(((count + 1) // 2, values.shape[1]), dtype=complex)
    packed.real = values[::2] / scales[::2, None]
    packed.imag[: count // 2] = values[1::2] / scales[1::2, None]
    tolerance = max(_TOLERANCE, 1e-15 * max(shape))  # A high multiple of an angle is no more exact.
    plan = finufft.Plan(1, tuple(shape), len(packed), tolerance, 1, nthreads=1, upsampfac=2.0)
    plan.setpts(*(each - 2 * np.pi * np.rint(each / (2 * np.pi)) for each in angles))
    both = plan.execute(packed).reshape(len(packed), *shape)
    mirrored = np.flip(both, tuple(range(1, both.ndim))).conj()
    spectra = np.empty((count, *shape), dtype=complex)
    spectra[::2] = (both + mirrored) / 2
    spectra[1::2] = ((both - mirrored) / 2j)[: count // 2]
    spectra *= scales.reshape(-1, *[1] * len(shape))
    return spectra


def wave_sums(angle: NumpyArray, values: NumpyArray, count: int) -> NumpyArray:
    """Returns Σ_n values_n exp(i k t_n) for k < `count`, as [count, P]."""
    return nufft([angle], values.T, [2 * int(count) + 1])[:, count:-1].T


def real_spectrum(spectrum: NumpyArray, first_axis: int = 0) -> NumpyArray:
    """Returns the sums for cos(k t) at 2k and for sin(k t) at 2k + 1, from `first_axis` on."""
    for axis in range(first_axis, spectrum.ndim):
        spectrum = np.moveaxis(spectrum, axis, 0)
        middle = len(spectrum) // 2
        up = spectrum[middle:]
        down = spectrum[middle::-1]
        both = np.stack([(up + down) / 2, (up - down) / 2j], axis=1)
        spectrum = np.moveaxis(both.reshape(-1, *spectrum.shape[1:]), 0, axis)
    return np.ascontiguousarray(spectrum.real)

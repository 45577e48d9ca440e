"""
This package reads a kernel: its terms, its spectral densities, its harmonics and its matrices.
"""

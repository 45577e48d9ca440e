"""
What can be read from a kernel: its terms, its spectral densities, its harmonics and its matrices.
"""

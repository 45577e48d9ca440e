"""
Our own GPflow kernels, and what we read of any kernel: its terms, densities and matrices.

`zonal.py` and `globe.py` have the kernels.
"""

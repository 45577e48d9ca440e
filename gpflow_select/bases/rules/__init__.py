"""What the package knows about kernels: their terms, densities, harmonics and matrices."""

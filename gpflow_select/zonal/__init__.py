"""GPflow kernels that depend on the angle between two points of a sphere."""

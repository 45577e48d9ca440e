"""Parameters as a vector, the losses in that vector, and the optimiser."""

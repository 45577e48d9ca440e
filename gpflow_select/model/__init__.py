"""The sums over rows, the bound that follows from them, and the SGPR and its posterior."""

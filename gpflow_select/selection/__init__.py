"""Choosing a basis: by a score in one pass, or by the evidence of the model itself."""

"""The steps of a fit of the default model. `selection.py` has them from top to bottom."""

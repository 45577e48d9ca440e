"""
This package has `SphericalHarmonics("phases")`, which selects among gpfy's phase features.

`block.py` has the functions, `inducing_variable.py` has `Kuu` and `Kuf`, and `selection.py` picks.
"""

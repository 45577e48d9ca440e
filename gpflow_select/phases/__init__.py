"""
`SphericalHarmonics("phases")`, which selects among gpfy's phase features.

`block.py` has the functions, and `inducing_variable.py` has `Kuu` and `Kuf`. `selection.py` picks
among those of `candidates.py`, as `picking.py` says.
"""

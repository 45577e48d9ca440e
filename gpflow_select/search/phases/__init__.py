"""
`SphericalHarmonics("phases")`, which selects among gpfy's phase features.

`selection.py` picks among those of `candidates.py`, as `picking.py` says.
"""

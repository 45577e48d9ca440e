"""The steps from a request to a model: an SGPR in `building.py`, and an SVGP in `svgp/`."""

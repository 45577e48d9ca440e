"""
The default model: inducing points and Hilbert-space features, with neighbours.

Its prior is f = g + h, where the points represent g and the features h. `selection.py` has the
steps that choose and fit it, `model.py` is its SGPR, and docs/hybrid.md explains why.
"""

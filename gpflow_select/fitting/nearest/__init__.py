"""
Labels and counts with the nearest rows: the default's posterior, conditioned on Gaussian sites.

The prior is the points, and the leftover within cells. `sweeps.py` finds the sites under it,
`loss.py` is their bound, and `model.py` predicts from them.
"""

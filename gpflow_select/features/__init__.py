"""
The paper (arXiv 2609.26624): three families of basis functions, and the criteria
that select among them.

`criteria.py` has the scores of its Section 3, and `selection.py` keeps the best M. The families are
`hilbert/` (HSGP), `fourier/` (VFF) and `spherical/` (VISH), and `covariances.py` registers `Kuu`
and `Kuf` for all of them. Nothing here imports a model, an optimiser or a search.
"""

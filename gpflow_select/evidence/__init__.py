"""
The "evidence" criterion, which selects features by their gain in the bound.

`search.py` has the schedule. Each round is made of the steps in `moves.py`.
"""

"""
The SGPR, computed from sums over rows: its bound, its posterior, and their cache.

"The sums" are the sufficient statistics ΦᵀΦ and Φᵀy. Once they are made, a step costs O(M³).
"""

"""
The paper's HSGP (Section 4 and Appendix C), after Solin and Särkkä (2020).

Beyond the paper, it has exact functions for seasons, and for products with them.
"""

"""The paper's VISH (Section 6 and Appendix E), after Dutordoir et al. (2020)."""

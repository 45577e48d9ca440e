"""The paper's VFF (Section 5 and Appendix D), after Hensman et al. (2018)."""

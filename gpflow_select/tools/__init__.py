"""Tools to inspect fitted models, and to compare them with gpfy's phase truncation."""

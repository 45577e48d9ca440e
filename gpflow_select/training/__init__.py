"""The start of a model's parameters, and their optimisation."""

"""This package starts a model's parameters, and optimises them."""

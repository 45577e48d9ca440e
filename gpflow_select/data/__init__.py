"""This package turns what the user passed into checked rows, once. No later layer checks them."""

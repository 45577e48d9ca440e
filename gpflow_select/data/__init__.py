"""Turns what the user passed into checked rows, once. Nothing past this layer checks them."""

"""Experiments I to III of the paper, with "evidence" and trained inducing points beside them."""

"""The families of basis functions. `base.py` says what a new one must provide."""

"""The hybrid's selection and its model. Start at `selection.py`, or at docs/hybrid.md."""

"""Measurements of gpflow_select. Run each from the checkout: `python -m benchmarks.NAME`."""

"""
Draws of a model's parameters from their posterior, by TensorFlow Probability's HMC.

The functions' weights are integrated out and a step reads no rows, so a chain moves in a few
dimensions at a cost that is free of N. `target.py` has its density, and `chains.py` runs it.
"""

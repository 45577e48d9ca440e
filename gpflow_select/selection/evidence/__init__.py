"""The "evidence" criterion: greedy selection by the gain in the model's own objective."""

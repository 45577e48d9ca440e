"""How the default model is conditioned on its rows, and predicts from the result."""

"""What must hold of every model. `table.py` has the models, and each other file one law."""

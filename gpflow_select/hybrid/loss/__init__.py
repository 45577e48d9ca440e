"""What trains the default model: a likelihood of a few thousand rows."""

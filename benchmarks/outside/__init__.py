"""Rivals from outside GPflow, which run in an environment of their own."""

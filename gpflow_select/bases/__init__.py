"""
Blocks of functions with their prior, the families that propose them, and what GPflow sees of them.

A family is a subpackage with a `Block`, a `Family` and an inducing variable.
"""

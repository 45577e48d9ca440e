"""This package inspects fitted models, and compares them with gpfy's phase truncation."""

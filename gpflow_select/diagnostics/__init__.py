"""Finds out what limits a fitted model, and whether its error bars can be trusted."""

from .report import Diagnosis, diagnose

__all__ = ["Diagnosis", "diagnose"]

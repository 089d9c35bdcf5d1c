"""Comparisons, sweeps and their reports."""

"""Plots of an answer. The other modules here draw the commands' pictures."""

from risnet.plot.answers import convergence, gains, phases

__all__ = ["convergence", "gains", "phases"]

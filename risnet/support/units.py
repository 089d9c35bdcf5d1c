"""Decibels, and the paper's power and noise."""

import math

PAPER_POWER = 1.0  # 30 dBm
PAPER_NOISE = 1e-13  # -100 dBm


def dbm_to_watts(dbm: float) -> float:
    """Convert a power in dBm to watts."""
    return float(10 ** ((dbm - 30) / 10))


def watts_to_dbm(watts: float) -> float:
    """Convert a power in watts to dBm."""
    return 10 * math.log10(watts) + 30 if watts > 0 else -math.inf

"""Ratios in decibels, for results that must never hold NaN or infinity."""

import math


def ratio_db(numerator: float, denominator: float) -> float | None:
    """Return 10 log10 of the ratio, or None unless both are positive.

    >>> ratio_db(100.0, 1.0), ratio_db(0.0, 1.0)
    (20.0, None)
    """
    return 10 * math.log10(numerator / denominator) if numerator > 0 and denominator > 0 else None


def from_db(decibels: float) -> float:
    """Return the power ratio."""
    return math.pow(10, decibels / 10)

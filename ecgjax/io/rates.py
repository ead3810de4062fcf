"""Sampling rates, as samples in a common frame."""

import math
from collections.abc import Sequence
from fractions import Fraction

UNKNOWN = "its sampling rate is unknown; give it with --fs (fs= in Python)"


def frames(rates: Sequence[float]) -> tuple[float, list[int]]:
    """The frame rate, and how many samples each channel has in a frame."""
    ratios = [Fraction(rate / min(rates)).limit_denominator(1000) for rate in rates]
    common = math.lcm(*(ratio.denominator for ratio in ratios))
    return min(rates) / common, [int(ratio * common) for ratio in ratios]

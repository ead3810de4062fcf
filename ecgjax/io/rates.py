"""Sampling rates: finding them in files, checking them, and grouping channels into frames."""

import math
import re
from collections.abc import Mapping, Sequence
from fractions import Fraction

_RATE = r"(fs|sr|srate|sampl(e|ing)_?(rate|freq(?!\w*(ori?g|old|raw))\w*))"
# Names of variables that hold the sampling rate. A resampled file may also state its original rate,
# under a name that does not match.
NAME = re.compile(rf"(curr?(ent)?_?)?{_RATE}(_?curr?(ent)?)?", re.I)
UNKNOWN = "its sampling rate is unknown; give it with --fs (fs= in Python)"


def stated(numbers: Mapping[str, float], given: float | None) -> float | None:
    """Return the sampling rate among a file's named scalars, or None if there is none.

    If the file states several different rates, the user's rate, `given`, must be one of them.
    """
    found = {name: x for name, x in numbers.items() if NAME.fullmatch(re.split("[./]", name)[-1])}
    if given in found.values():
        return given
    if len(set(found.values())) > 1:
        raise ValueError(f"it states several rates, {found}; choose one with --fs")
    return next(iter(found.values()), None)


def check_given(given: float | None, rates: Sequence[float]) -> None:
    """Raise if the user gave a sampling rate that matches none of the file's."""
    if given and rates and not any(math.isclose(given, rate, rel_tol=1e-3) for rate in rates):
        raise ValueError(
            f"it states a rate of {max(rates):g} Hz, not the {given:g} Hz that were given"
        )


def frames(rates: Sequence[float]) -> tuple[float, list[int]]:
    """Return the frame rate in Hz, and the number of samples that each channel has in a frame.

    A frame is the shortest interval that holds a whole number of samples of every channel.
    """
    ratios = [Fraction(rate / min(rates)).limit_denominator(1000) for rate in rates]
    common = math.lcm(*(ratio.denominator for ratio in ratios))
    return min(rates) / common, [int(ratio * common) for ratio in ratios]

"""Units of time and of voltage, in their various spellings."""

import re

# A pattern for the spellings of each unit of time, and its length in seconds.
SECONDS = {
    r"ms|msecs?|millis(econds?)?": 1e-3,
    r"[uµμ]s(ecs?)?|micros(econds?)?": 1e-6,
    r"ns|nanoseconds?": 1e-9,
    r"s|secs?|seconds?": 1.0,
    r"min(utes?)?": 60.0,
}
VOLTS = {"V": 1.0, "mV": 1e-3, "uV": 1e-6, "nV": 1e-9}
PREFIXES = {"micro": "u", "milli": "m", "nano": "n", "µ": "u", "μ": "u"}


def seconds_in(word: str) -> float | None:
    """Return the length in seconds of this unit, or None if the word is not a unit of time."""
    return next((size for name, size in SECONDS.items() if re.fullmatch(name, word, re.I)), None)


def seconds_of_column(name: str, unit: str) -> float | None:
    """Return a column's unit in seconds. Without a unit, use its name's last word ("time_ms")."""
    return seconds_in(unit or re.split(r"[\s_/.-]+", name)[-1])


def rate_of(period: float, unit: str) -> float:
    """Return the sampling rate in Hz for a sample period in this unit."""
    if not (seconds := seconds_in(unit.strip())) or not period > 0:
        raise ValueError(f"its sampling period, {period:g} {unit!r}, is no time")
    return float(f"{1 / (period * seconds):.12g}")


def voltage(word: str) -> str:
    """Normalise a unit of voltage to V, mV, uV or nV. Return any other word unchanged."""
    found = re.fullmatch(r"(micro|milli|nano|[umnµμ]|)v(olts?)?", word.strip().lower())
    return f"{PREFIXES.get(found[1], found[1])}V" if found else word


def factor(old: str, new: str) -> float:
    """Return the factor that converts a value from the old unit to the new one."""
    if old == new:
        return 1.0
    if not {voltage(old), voltage(new)} <= set(VOLTS):
        raise ValueError(f"one signal has the unit {old!r} and also {new!r}")
    return VOLTS[voltage(old)] / VOLTS[voltage(new)]


def reported(unit: str) -> str:
    """Return the unit that results are reported in: mV for any voltage, or else `unit`."""
    return "mV" if voltage(unit) in VOLTS else unit


def to_millivolts(unit: str) -> float:
    """Return the factor that converts from this unit to mV, or 1 if it is not a voltage."""
    return factor(unit, reported(unit))

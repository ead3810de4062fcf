"""Which channels of a recording are ECG."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ecgjax.io.recording import Channel, Recording

_LEAD = r"(i{1,3}|-?av[rlf]|v\d{0,2}r?|v[xyz]|ml(i{1,3}|\d)|mcl\d?|c[mcs]\d|mv\d|d([123]|i{1,3}))"
ECG = re.compile(rf"(?<![a-z])(ecg|ekg)|^(mod\.? ?)?{_LEAD}(-{_LEAD})?$|^lead[ _-]?({_LEAD}|\d+)$")
OTHER = re.compile(
    r"eeg|emg|eog|resp|pleth|ppg|spo2|sao2|co2|temp|flow|acc|gyr|eda|gsr|noise|marker|event|status"
    r"|trigger|quality|peak|label|annot|rate|pulse|(?<![a-z])(abp|art|pap|cvp|icp|bp|hr|rr)(?![a-z])"
)
VOLTAGE = re.compile(r"([mµμun]?v|(milli|micro)?volts?|adu|adc|counts?|lsb|nu|a\.?u\.?|)", re.I)
ABOUT_A_LEAD = re.compile(r"phase|onset|offset|(?<![a-z])off(?![a-z])")
CARDIAC = re.compile(r"cardiac[ _]?\d*", re.I)  # in BIDS, an ECG or a finger's pulse
MAX_NAMED = 24
LOWEST_RATE = 40  # Hz, that a human ECG is filtered at
MAX_CODES = 8  # values of a channel of marks
JUDGED_PARTS, PART = 16, 4096  # of a channel, and the samples in each
TIMES = "time"  # the name of a channel that counts time or samples


class Selection(NamedTuple):
    indices: list[int]
    one_heart: bool  # whether they are known to be leads of the same heart
    notice: str  # what the user must be told; empty if nothing was in doubt


def select_leads(recording: Recording, wanted: Sequence[str] | None = None) -> Selection:
    """The channels to filter: those in `wanted`, by name or number from 0, or else the ECG."""
    channels = recording.channels
    if not channels:
        raise ValueError("it holds no signal, so no ECG")
    if wanted:
        return Selection(sorted({i for name in wanted for i in _find(channels, name)}), True, "")
    others = recording.extras.get("not_ecg", ())
    kinds = [channel.name not in others and _is_ecg(channel) for channel in channels]
    # A name such as EKG_Off or ECG_Beat does not make a lead. If no other is left, it must do.
    plausible = [kind and _may_be_lead(c) for c, kind in zip(channels, kinds, strict=True)]
    if any(plausible):
        kinds = [None if kind and not x else kind for kind, x in zip(kinds, plausible, strict=True)]
    # D1 to D3 are limb leads in French, but beside D4 or C1 they are electrodes of an EEG cap.
    if any(
        re.fullmatch(r"[a-h]\d+", c.name.lower()) and kind is None
        for c, kind in zip(channels, kinds, strict=True)
    ):
        is_electrode = (re.fullmatch(r"d\d", channel.name.lower()) for channel in channels)
        kinds = [None if found else kind for found, kind in zip(is_electrode, kinds, strict=True)]
    ecg, unsure = ([i for i, kind in enumerate(kinds) if kind is k] for k in (True, None))
    doubtful = labels(recording, unsure)
    if ecg:
        notice = f"left {doubtful} unfiltered, not knowing it for ECG; --leads can choose it"
        return Selection(ecg, True, notice if unsure else "")
    if cardiac := [index for index in unsure if CARDIAC.fullmatch(channels[index].name)]:
        return Selection(
            cardiac,
            False,
            f"took {labels(recording, cardiac)} for ECG; --leads can choose otherwise",
        )
    if unsure and (len(channels) == 1 or all(c.name in ("", TIMES) for c in channels)):
        return Selection(unsure, False, f"took {doubtful} for ECG; --leads can choose otherwise")
    names = ", ".join(_label(channels, index) for index in range(len(channels)))
    raise ValueError(f"no channel is recognised as ECG among {names}; choose some with --leads")


def is_known(name: str) -> bool:
    """Whether this names a kind of signal."""
    return bool(ECG.search(name := name.strip().lower()) or OTHER.search(name))


def is_ecg_name(name: str) -> bool:
    return bool(ECG.search(name := name.strip().lower()) and not OTHER.search(name))


def labels(recording: Recording, indices: Sequence[int]) -> str:
    shown = ", ".join(_label(recording.channels, index) for index in indices[:MAX_NAMED])
    return shown + f" and {len(indices) - MAX_NAMED} more" * (len(indices) > MAX_NAMED)


def _is_ecg(channel: Channel) -> bool | None:
    """None if the name and the unit do not tell."""
    name = channel.name.strip().lower()
    if name == TIMES or OTHER.search(name) or not VOLTAGE.fullmatch(channel.unit.strip()):
        # Both signs at once, as in "ECG quality", must not pass in silence.
        return None if ECG.search(name) and "status" not in name else False
    return True if ECG.search(name) else None


def _may_be_lead(channel: Channel) -> bool:
    """A channel with a lead's own name, such as V3, may hold anything at a sufficient rate."""
    if channel.fs < LOWEST_RATE or ABOUT_A_LEAD.search(channel.name.lower()):
        return False
    if not re.search("ecg|ekg", channel.name.lower()):
        return True
    starts = range(0, len(channel.samples), max(len(channel.samples) // JUDGED_PARTS, PART))
    samples = np.concatenate([[], *(channel.samples[at : at + PART] for at in starts)])
    steps = np.diff(samples := samples[np.isfinite(samples)])
    if not (steps := steps[steps != 0]).size:
        return True  # a lead that is off
    levels = np.unique(samples)
    is_marks = levels.size <= MAX_CODES and np.array_equal(levels, levels.round())
    is_phase = abs(np.sign(steps).mean()) > 0.8  # it runs one way, and starts again at each beat
    return not (is_marks or is_phase)


def _label(channels: Sequence[Channel], index: int) -> str:
    return repr(channels[index].name) if channels[index].name else f"channel {index}"


def _find(channels: Sequence[Channel], name: str) -> list[int]:
    name = name.strip()
    found = [i for i, channel in enumerate(channels) if channel.name.lower() == name.lower()]
    if not found and name.isdecimal() and int(name) < len(channels):
        return [int(name)]
    if not found:
        names = ", ".join(_label(channels, index) for index in range(len(channels)))
        raise ValueError(f"it has no channel {name!r}; it has {names}")
    return found

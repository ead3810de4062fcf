"""Deciding which channels of a recording are ECG."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ecgjax.io.recording import Channel, Recording

# These patterns are matched against lower-case names. `_LEAD` is the name of a lead, `ECG` any name
# of an ECG channel, and `OTHER` the name of another kind of signal.
_LEAD = r"(i{1,3}|-?av[rlf]|v\d{0,2}r?|v[xyz]|ml(i{1,3}|\d)|mcl\d?|c[mcs]\d|mv\d|d([123]|i{1,3}))"
ECG = re.compile(rf"(?<![a-z])(ecg|ekg)|^(mod\.? ?)?{_LEAD}(-{_LEAD})?$|^lead[ _-]?({_LEAD}|\d+)$")
OTHER = re.compile(
    r"eeg|emg|eog|resp|pleth|ppg|spo2|sao2|co2|temp|flow|acc|gyr|eda|gsr|noise|marker|event|status"
    r"|trigger|quality|peak|label|annot|rate|pulse|(?<![a-z])(abp|art|pap|cvp|icp|bp|hr|rr)(?![a-z])"
)
# Units that an ECG may have: a voltage, ADC counts, arbitrary units or none.
VOLTAGE = re.compile(r"([mµμun]?v|(milli|micro)?volts?|adu|adc|counts?|lsb|nu|a\.?u\.?|)", re.I)
# Names of channels that describe a lead instead of being one, such as "ECG_Phase".
AUXILIARY = re.compile(r"phase|onset|offset|(?<![a-z])off(?![a-z])")
CARDIAC = re.compile(r"cardiac[ _]?\d*", re.I)  # in BIDS, this is an ECG or a finger pulse
MAX_LISTED = 24  # channels that a message lists
LOWEST_RATE = 40  # Hz, the lowest sampling rate at which a human ECG is filtered
MAX_CODES = 8  # a channel with at most this many distinct integers holds event codes
EXCERPTS, EXCERPT_LENGTH = 16, 4096  # a channel is classified from 16 excerpts of 4096 samples
TIMES = "time"  # the name given to a channel that holds times or sample numbers


class Selection(NamedTuple):
    """The channels that `select_leads` chose.

    Attributes:
        indices: The channels' positions in `Recording.channels`, in ascending order.
        one_heart: Whether they are known to be leads of the same heart, and so are filtered
            together.
        notice: A message for the user about any doubtful choice, or an empty string.
    """

    indices: list[int]
    one_heart: bool
    notice: str


def select_leads(recording: Recording, wanted: Sequence[str | int] | None = None) -> Selection:
    """Select the channels of a recording that should be filtered as ECG.

    A channel is ECG if its name says so (`II`, `aVR`, `V1`, `MLII`, `ECG1`, `Lead I` and the like)
    and its unit is a voltage, ADC counts, arbitrary or empty. Doubtful cases are decided as
    follows, and are reported in the result's `notice`:

    - A channel of unknown kind beside ECG channels is left out.
    - Beside a lead, a channel with a name such as `EKG_Off` or `ECG_Phase` is left out. So is one
      that is named as ECG but is sampled below 40 Hz, holds at most 8 distinct integers, or only
      ramps. A channel with a lead's own name, such as `V3`, is judged by its sampling rate alone.
    - If no channel is named as ECG, one named `cardiac` is selected, unless a BIDS sidecar
      describes it as an oximeter's pulse.
    - A single channel of unknown kind is selected. If no channel has a name, all are selected as
      independent signals.

    Args:
        recording: The recording whose channels are examined.
        wanted: The channels to select, which overrides the rules above, like the command line's
            `--leads`. Each entry is a channel's name, ignoring case, or else its position
            counted from 0, such as `2` or `"2"`. A name selects every channel that has it.

    Returns:
        A named tuple with three fields. `indices` lists the positions of the selected channels in
        `recording.channels`, in ascending order. `one_heart` is true if they are taken to be leads
        of the same heart, because they are named as ECG or were listed in `wanted`. `notice` is a
        message for the user about any doubtful choice, or an empty string.

    Raises:
        ValueError: If the recording has no channels, if none is recognised as ECG, or if an entry
            of `wanted` matches no channel.

    Examples:
        >>> import numpy as np
        >>> import ecgjax
        >>> names = "II", "RESP", "V5"
        >>> channels = tuple(ecgjax.io.Channel(name, np.zeros(500), 250, "mV") for name in names)
        >>> recording = ecgjax.io.Recording(channels)
        >>> ecgjax.io.select_leads(recording).indices
        [0, 2]
        >>> ecgjax.io.select_leads(recording, ["v5"]).indices
        [2]
    """
    channels = recording.channels
    if not channels:
        raise ValueError("it holds no signal, so no ECG")
    if wanted:
        return Selection(
            sorted({i for name in wanted for i in _find(channels, str(name))}), True, ""
        )
    others = recording.extras.get("not_ecg", ())
    # Each kind is True for ECG, False for another signal, and None if it is unknown.
    kinds = [channel.name not in others and _is_ecg(channel) for channel in channels]
    # A channel such as EKG_Off or ECG_Beat is named as ECG without being a lead. It is selected
    # only if there is no plausible lead.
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
    """Return whether the name identifies a kind of signal, ECG or another."""
    return bool(ECG.search(name := name.strip().lower()) or OTHER.search(name))


def is_ecg_name(name: str) -> bool:
    return bool(ECG.search(name := name.strip().lower()) and not OTHER.search(name))


def labels(recording: Recording, indices: Sequence[int]) -> str:
    """Return the names of these channels for a message, shortened if there are many."""
    shown = ", ".join(_label(recording.channels, index) for index in indices[:MAX_LISTED])
    return shown + f" and {len(indices) - MAX_LISTED} more" * (len(indices) > MAX_LISTED)


def _is_ecg(channel: Channel) -> bool | None:
    """Return whether the channel is ECG, or None if its name and unit do not decide that."""
    name = channel.name.strip().lower()
    if name == TIMES or OTHER.search(name) or not VOLTAGE.fullmatch(channel.unit.strip()):
        # A name that suggests both, such as "ECG quality", is undecided so that it gets a notice.
        return None if ECG.search(name) and "status" not in name else False
    return True if ECG.search(name) else None


def _may_be_lead(channel: Channel) -> bool:
    """Return whether a channel that is named as ECG is plausible as a lead.

    The samples are examined only if the name contains "ECG" or "EKG". A channel with a lead's own
    name, such as V3, only needs a sufficient sampling rate.
    """
    if channel.fs < LOWEST_RATE or AUXILIARY.search(channel.name.lower()):
        return False
    if not re.search("ecg|ekg", channel.name.lower()):
        return True
    starts = range(0, len(channel.samples), max(len(channel.samples) // EXCERPTS, EXCERPT_LENGTH))
    samples = np.concatenate([[], *(channel.samples[at : at + EXCERPT_LENGTH] for at in starts)])
    steps = np.diff(samples := samples[np.isfinite(samples)])
    if not (steps := steps[steps != 0]).size:
        return True  # a disconnected lead is flat
    levels = np.unique(samples)
    is_codes = levels.size <= MAX_CODES and np.array_equal(levels, levels.round())
    is_phase = abs(np.sign(steps).mean()) > 0.8  # a ramp that restarts at each beat
    return not (is_codes or is_phase)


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

"""The rows of the table that `ecgjax measure` writes. An unknown value is an empty cell."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ecgjax.api.arguments import HUMAN_HEART_RATE
from ecgjax.api.measuring import intervals, measurements
from ecgjax.api.measuring.amplitudes import Amplitudes
from ecgjax.api.measuring.frontal_axes import lead_vectors
from ecgjax.api.measuring.measurements import Measurements
from ecgjax.api.measuring.waves import LONGEST_RR_SECONDS, MIN_COVERED, Waves, is_marked, is_usual
from ecgjax.bulk.marking import MarkedRecord, true_runs
from ecgjax.io import units
from ecgjax.io.recording import Channel
from ecgjax.io.tables.writer import as_text
from ecgjax.model.kinds import Beat

SPAN_HEADINGS = ["name", "start (s)", "beats", "heart rate (bpm)", "PR (ms)", "QRS (ms)", "QT (ms)"]
SPAN_HEADINGS += [
    "QTc (ms)",
    "quality",
    "duration (s)",
    "covered",
    "note",
    "SDNN (ms)",
    "RMSSD (ms)",
]
SPAN_HEADINGS += ["P axis (deg)", "QRS axis (deg)", "T axis (deg)"]
LEAD_HEADINGS = ["name", "start (s)", "lead", "unit", "P", "Q", "R", "S", "T", "ST J", "ST J+60"]
LEAD_HEADINGS += ["usual beats", "note"]
BEAT_HEADINGS = ["name", "time (s)", "RR (ms)", "kind", "PR (ms)", "QRS (ms)", "QT (ms)"]
# A regular expression for the first seven headings, which are the same in every release. A folder
# search uses it to skip the tables that `ecgjax measure` wrote.
FIRST_HEADINGS = "|".join(
    re.escape(",".join(x[:7])) for x in (SPAN_HEADINGS, BEAT_HEADINGS, LEAD_HEADINGS)
)
# The table's column `note` mentions a kind of beat if it is at least this fraction of all beats.
MIN_NOTED_FRACTION = 0.1
# The note suggests --heart-rate above this fraction of the highest detectable heart rate.
NEARLY_TOO_FAST = 0.9
REMARK_BY_KIND = {
    Beat.ODD: "are of another shape, and are left out of PR, QRS and QT",
    Beat.EARLY: "come early, and are left out of PR, QRS and QT",
    Beat.UNREADABLE: "could not be marked",
}


class Span(NamedTuple):
    """The measurements of one time span of a record."""

    start: float  # in seconds
    duration: float  # in seconds, without padding
    waves: Waves
    found: Measurements  # with amplitudes in mV where the unit is known
    quality: float
    note: str

    def cell(self, value: Array, spec: str = ".1f") -> str:
        """Format a value, or return an empty cell if marked beats cover too little of the span."""
        return _cell(value, spec) if self.found.covered >= MIN_COVERED else ""


def of_beats(marked: MarkedRecord) -> Iterator[list[str]]:
    """Yield a row for each beat, with the columns of `BEAT_HEADINGS` after the name."""
    waves = marked.waves
    for position, kind, rr, *others in zip(
        waves.beat, waves.kind, *intervals.of_beats(waves), strict=True
    ):
        time = f"{position / marked.fs:.4f}"
        yield [time, _cell(rr), Beat(kind).name.lower(), *map(_cell, others)]


def of_spans(
    marked: MarkedRecord, leads: Sequence[Channel], every: float | None
) -> Iterator[list[str]]:
    """Yield a row for each span, with the columns of `SPAN_HEADINGS` after the name."""
    for span in _spans(marked, leads, every):
        found = span.found
        yield [
            f"{span.start:.10g}",
            str(is_marked(span.waves.kind).sum()),
            *map(span.cell, (found.heart_rate, found.pr, found.qrs, found.qt, found.qtc)),
            f"{span.quality:.3f}",
            f"{span.duration:.7g}",
            f"{found.covered:.3f}",
            span.note,
            *map(span.cell, (found.sdnn, found.rmssd, found.p_axis, found.qrs_axis, found.t_axis)),
        ]


def of_leads(
    marked: MarkedRecord, leads: Sequence[Channel], every: float | None
) -> Iterator[list[str]]:
    """Yield a row for each span and lead, with the columns of `LEAD_HEADINGS` after the name."""
    for span in _spans(marked, leads, every):
        counts = (is_usual(span.waves) & np.isfinite(span.waves.r)).sum(-1)
        for number, lead in enumerate(leads):
            amplitudes = (getattr(span.found, name)[number] for name in Amplitudes._fields)
            yield [
                f"{span.start:.10g}",
                as_text(lead.name or f"lead{number}"),
                as_text(units.reported(lead.unit)),
                *(span.cell(amplitude, ".4g") for amplitude in amplitudes),
                str(counts[number]),
                span.note,
            ]


def _spans(marked: MarkedRecord, leads: Sequence[Channel], every: float | None) -> Iterator[Span]:
    """Measure each span of `every` seconds, or the whole record if `every` is None."""
    width = every * marked.fs if every else marked.length
    unreadable, beatless = marked.unreadable(), _beatless(marked)
    factors = np.c_[[units.to_millivolts(lead.unit) for lead in leads]]
    limb_units = {units.reported(lead.unit) for lead in leads if lead_vectors([lead.name]).any()}
    # The frontal axes need the names of the leads, and all limb leads in the same unit.
    names = [lead.name for lead in leads] if len(limb_units) == 1 else None
    for start in (width * n for n in range(math.ceil(marked.length / width - 1e-9))):
        span = np.clip([start, start + width], *marked.recorded)
        waves, readings = marked.between(start, start + width)
        found = measurements.of_records(waves, jax.tree.map(factors.__mul__, readings), names)
        first, last = int(span[0] // marked.stride), math.ceil(span[1] / marked.stride)
        quality = marked.quality[first:last] if span[0] < span[1] else np.zeros(1)
        duration, *excluded = (
            np.diff(np.clip(x, *span)).sum() / marked.fs for x in (span, unreadable, beatless)
        )
        note = "; ".join(_remarks(marked, waves, found, duration, *excluded))
        yield Span(start / marked.fs, duration, waves, found, quality.mean(), note)


def _cell(value: Array, spec: str = ".1f") -> str:
    return "" if np.isnan(value) else f"{value:{spec}}"


def _beatless(marked: MarkedRecord) -> Float[np.ndarray, "spans 2"]:
    """Return the readable spans, in samples, that go without a marked beat for too long.

    Too long means longer than the longest RR interval, `LONGEST_RR_SECONDS` for a human.
    """
    empty, beats = marked.legible.copy(), marked.waves.beat[is_marked(marked.waves.kind)]
    empty[np.int64(beats // marked.stride)] = False
    spans = marked.stride * true_runs(empty)
    # The interval between the beats on either side also includes the two steps that hold them.
    seconds = (np.diff(spans)[:, 0] + 2 * marked.stride) / marked.fs
    return spans[seconds > LONGEST_RR_SECONDS / marked.time_scale]


def _remarks(
    marked: MarkedRecord,
    waves: Waves,
    found: Measurements,
    duration: float,
    unreadable: float,
    beatless: float,
) -> Iterator[str]:
    """Yield the remarks of the `note` column, which say what a span's measurements leave out.

    `duration`, `unreadable` and `beatless` are the seconds of the span that were recorded, that
    cannot be read, and that have a signal but no beats. A remark never names a diagnosis.
    """
    fastest = HUMAN_HEART_RATE[1] * marked.time_scale
    too_fast = f"a heart faster than {fastest:.0f} a minute may need --heart-rate"
    if not duration or not marked.has_heart:
        yield from ("no heart was found", too_fast) if duration else ["nothing was recorded"]
        return
    if marked.is_separated:
        yield "measured apart from the other leads, which do not share its beats"
    if beatless >= 0.5 / marked.time_scale:
        yield f"{_seconds(beatless)} with a signal but no beats"
    if unreadable >= 0.5 / marked.time_scale:
        yield f"{_seconds(unreadable)} cannot be read"
    for kind, remark in REMARK_BY_KIND.items():
        if (count := np.sum(waves.kind == kind)) >= max(MIN_NOTED_FRACTION * waves.kind.size, 2):
            yield f"{count} of {waves.kind.size} beats {remark}"
    if found.covered < MIN_COVERED or np.isnan(found.heart_rate):
        yield "beats cover too little of the time for a rate or intervals"
    # Well above the expected heart rates the detector misses beats, or finds none.
    if (beatless and not found.covered) or 60_000 / found.rr > NEARLY_TOO_FAST * fastest:
        yield too_fast


def _seconds(seconds: float) -> str:
    return f"{seconds:.{int(seconds < 10)}f} s"

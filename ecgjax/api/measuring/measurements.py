"""`measure`: the intervals, variability, axes and amplitudes of each record."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ecgjax.api.arguments import HUMAN_HEART_RATE, Options
from ecgjax.api.jobs import Job
from ecgjax.api.measuring import amplitudes, intervals, waves
from ecgjax.api.measuring.amplitudes import Amplitudes, Readings
from ecgjax.api.measuring.frontal_axes import axis_of
from ecgjax.api.measuring.waves import Delineated, Waves
from ecgjax.api.statuses import warn
from ecgjax.execution.arrays import array_module, to_jax, to_numpy
from ecgjax.execution.callers import public, unsharded

if TYPE_CHECKING:
    import pandas as pd

OF_RECORDS = ["heart_rate", "rr", "pr", "qrs", "qt", "qtc", "sdnn", "rmssd"]
OF_RECORDS += ["p_axis", "qrs_axis", "t_axis", "covered"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Measurements:
    """The result of `measure`. A value is NaN where its wave is absent or unreadable.

    Intervals and axes have one value for each record. Amplitudes have one for each lead, are
    signed and in the signal's unit, and are measured from the level just before the QRS.

    Attributes:
        heart_rate: The heart rate from the mean RR interval, in beats per minute.
        rr: The median RR interval, in ms.
        pr: The median PR interval of the usual beats, in ms.
        qrs: The median QRS duration of the usual beats, in ms.
        qt: The median QT interval of the usual beats, in ms.
        qtc: `qt` with Fridericia's correction, in ms.
        covered: The share of the recorded time that has marked beats, from 0 to 1.
        sdnn: The standard deviation of the intervals between consecutive usual beats, in ms.
        rmssd: The root mean square of the successive differences of those intervals, in ms.
        p_axis: The frontal axis of the P wave, in degrees from -180 to 180.
        qrs_axis: The frontal axis of the QRS complex, in degrees.
        t_axis: The frontal axis of the T wave, in degrees.
        p: The amplitude of the P wave.
        q: The amplitude of the Q wave.
        r: The amplitude of the R wave.
        s: The amplitude of the S wave.
        t: The amplitude of the T wave.
        st_j: The ST level at the J point.
        st_60: The ST level 60 ms after the J point.
    """

    heart_rate: Float[Array, "*records"]
    rr: Float[Array, "*records"]
    pr: Float[Array, "*records"]
    qrs: Float[Array, "*records"]
    qt: Float[Array, "*records"]
    qtc: Float[Array, "*records"]
    covered: Float[Array, "*records"]
    sdnn: Float[Array, "*records"]
    rmssd: Float[Array, "*records"]
    p_axis: Float[Array, "*records"]
    qrs_axis: Float[Array, "*records"]
    t_axis: Float[Array, "*records"]
    p: Float[Array, "*signals"]
    q: Float[Array, "*signals"]
    r: Float[Array, "*signals"]
    s: Float[Array, "*signals"]
    t: Float[Array, "*signals"]
    st_j: Float[Array, "*signals"]
    st_60: Float[Array, "*signals"]
    _lead_axis: int | None = field(metadata={"static": True})  # negative, to stay valid in vmap
    _leads: tuple[str, ...] | None = field(metadata={"static": True})

    def to_frame(self) -> "pd.DataFrame":
        """Put the measurements into a table.

        Returns:
            A row for each record, indexed by its place in the batch. With `lead_axis`, each
            amplitude has a column for each lead, such as `r_V5`, or `r_10` without names.
        """
        import pandas as pd

        found = to_numpy(self)
        columns = {name: np.ravel(getattr(found, name)) for name in OF_RECORDS}
        for name in Amplitudes._fields:
            if self._lead_axis is None:
                columns[name] = np.ravel(getattr(found, name))
                continue
            by_lead = np.moveaxis(getattr(found, name), self._lead_axis, 0)
            for lead, values in zip(self._leads or range(len(by_lead)), by_lead, strict=True):
                columns[f"{name}_{lead}"] = np.ravel(values)
        shape = np.shape(found.covered)
        if len(shape) > 1:
            return pd.DataFrame(columns, pd.MultiIndex.from_product([*map(range, shape)]))
        return pd.DataFrame(columns).rename_axis("record")


@public
def measure(
    signal: ArrayLike,
    fs: float,
    *,
    axis: int = -1,
    lead_axis: int | None = None,
    leads: Sequence[str] | None = None,
    peaks: ArrayLike | None = None,
    heart_rate: tuple[float, float] = HUMAN_HEART_RATE,
) -> Measurements:
    """Measure the intervals, heart rate variability, frontal axes and amplitudes of ECGs.

    Amplitudes are medians over the usual beats, measured from the level just before each QRS. The
    function works under `jit` and `vmap`, with everything but `signal` and `peaks` static.

    Args:
        signal: The ECGs as they were recorded, in any unit. NaN marks a missing sample.
        fs: The sampling rate in Hz, from 100.
        axis: The axis of time.
        lead_axis: The axis that holds a record's simultaneous leads. All other axes are
            independent records.
        leads: The names of the leads on `lead_axis`. The frontal axes need two of I, II, III,
            aVR, aVL and aVF.
        peaks: The R peaks as sample indices, padded at the end with -1, if they are known.
        heart_rate: The lowest and the highest heart rate to expect, in beats per minute.

    Returns:
        `Measurements`. Amplitudes have the signal's shape without its time axis, and all else has
        that shape without `lead_axis` too.

    Examples:
        >>> import ecgjax
        >>> clean = ecgjax.evaluation.synthetic_ecg(0, 128, 30, count=4).signal
        >>> found = ecgjax.measure(clean, 128)
        >>> found.to_frame()[["qt", "rmssd", "st_60"]].shape
        (4, 3)
    """
    options: Options = {"axis": axis, "lead_axis": lead_axis, "peaks": peaks}
    job = waves.prepare(signal, fs, options | {"heart_rate": heart_rate})
    names = None if leads is None else _checked_names(leads, job)
    found, readings = of_beats(job)
    warn(waves.status_of_marks(found), waves.WARNINGS)
    return to_jax(of_records(found.waves, readings, names))


def _checked_names(leads: Sequence[str], job: Job) -> tuple[str, ...]:
    if job.layout.lead_axis is None:
        raise ValueError("leads names the leads on lead_axis, so pass lead_axis too")
    if isinstance(leads, str) or not all(isinstance(name, str) for name in leads):
        raise TypeError(f'leads must be a list of names, such as ["I", "II"], not {leads!r}')
    if len(leads) != job.layout.leads:
        raise ValueError(f"leads has {len(leads)} names, and lead_axis {job.layout.leads} leads")
    if len(set(leads)) < len(leads):
        raise ValueError(f"each lead needs a name of its own, and leads is {leads!r}")
    return tuple(map(str, leads))


def of_beats(job: Job) -> tuple[Delineated, Readings]:
    """Delineate the signals, and read the amplitudes of every beat."""
    found = waves.delineate_job(job)
    xp, marks = array_module(found), waves.compacted(found.waves)
    # `trust`, the quality, is zero where a wave is clipped, and the wave's height is unknown there.
    rows = xp.where(found.trust > 0, found.denoised, np.nan)
    signals = xp.moveaxis(unsharded(job.layout.from_rows(rows)), job.layout.axis, -1)
    read = amplitudes.reader(xp, signals, marks.qrs_on, job.layout.windows.fs)
    return found._replace(waves=marks), amplitudes.of_beats(read, marks)


def of_records(marks: Waves, readings: Readings, leads: Sequence[str] | None) -> Measurements:
    """Return each record's measurements, with the amplitudes as medians over its usual beats."""
    xp = array_module(marks, readings)
    usual = waves.in_each_lead(marks, waves.is_usual(marks)) & xp.isfinite(marks.r)
    least = xp.maximum(usual.sum(-1) / 2, intervals.MIN_BEATS)
    medians = jax.tree.map(
        lambda values: intervals.median(xp, xp.where(usual, values, np.nan), least), readings
    )
    found, lead_axis = intervals.of_records(marks), marks._lead_axis
    lead_axis = None if lead_axis is None else lead_axis + 1  # the axis of beats is gone
    axes = [xp.full_like(found.covered, np.nan)] * 3
    if leads is not None:
        axes = [axis_of(xp, xp.moveaxis(net, lead_axis, -1), leads) for net in medians.net]
    return Measurements(
        **vars(found),
        **intervals.variability(marks)._asdict(),
        **dict(zip(("p_axis", "qrs_axis", "t_axis"), axes, strict=True)),
        **medians.amplitudes._asdict(),
        _lead_axis=lead_axis,
        _leads=None if leads is None else tuple(leads),
    )

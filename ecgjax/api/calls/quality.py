"""`quality`: how readable each sample of a recording is."""

from jaxtyping import Array, ArrayLike, Float

from ecgjax.api import jobs
from ecgjax.api.arguments import HUMAN_HEART_RATE, Options
from ecgjax.execution.arrays import to_jax
from ecgjax.execution.callers import public
from ecgjax.pipeline import quality as pipeline_quality


@public
def quality(
    signal: ArrayLike,
    fs: float,
    *,
    axis: int = -1,
    lead_axis: int | None = None,
    heart_rate: tuple[float, float] = HUMAN_HEART_RATE,
) -> Float[Array, "..."]:
    """Rate how readable each sample of a recording is, from 0 to 1.

    The rating is near 1 for a clean ECG of any rhythm. It is 0 where a lead is flat, missing or
    saturated, and at most 0.01 where no ECG is found. Do not trust a stretch below 0.5: beats may
    be missed, erased or invented there. The function works under `jit` and `vmap`.

    Args:
        signal: The ECGs as they were recorded, in any unit. NaN marks a missing sample.
        fs: The sampling rate in Hz.
        axis: The time axis.
        lead_axis: The axis that holds the simultaneous leads of each record. All other axes are
            independent records.
        heart_rate: The lowest and the highest heart rate to expect, in beats per minute. Pass
            `(400, 800)` for a mouse.

    Returns:
        The rating, in the shape of `signal`.

    Examples:
        >>> import ecgjax
        >>> clean = ecgjax.evaluation.synthetic_ecg(0, 128, 30, count=4).signal
        >>> bool(ecgjax.quality(clean, 128).mean() > 0.5)
        True
    """
    options: Options = {"axis": axis, "lead_axis": lead_axis, "heart_rate": heart_rate}
    return to_jax(quality_job(jobs.prepare(signal, fs, "bank", options)))


def quality_job(job: jobs.Job) -> Array:
    return job.layout.from_rows(job.run(pipeline_quality.rate, networks=pipeline_quality.NETWORKS))

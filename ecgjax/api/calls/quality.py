"""`quality`."""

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
    """How far each sample of the recording can be read, from 0 to 1, in the signal's shape.

    It is near 1 for a clean heart of any rhythm, and 0 where the lead is flat, missing or at its
    rail. Without a heart it stays below 0.01. Do not trust a span below 0.5. Works under jit and
    vmap.
    """
    options: Options = {"axis": axis, "lead_axis": lead_axis, "heart_rate": heart_rate}
    return to_jax(quality_job(jobs.prepare(signal, fs, "bank", options)))


def quality_job(job: jobs.Job) -> Array:
    return job.layout.from_rows(job.run(pipeline_quality.rate, networks=pipeline_quality.NETWORKS))

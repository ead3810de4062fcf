"""Running several processes with `jax.distributed`. A single process needs no setup."""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

SHUTDOWN_TIMEOUT_SECONDS = 7 * 86_400  # how long a finished process waits for the others

T = TypeVar("T")


def join(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Connect this process to the cluster. Do nothing if all three arguments are None."""
    if jax.distributed.is_initialized():
        return
    if coordinator == "auto":  # JAX detects the settings from Slurm, Open MPI or a TPU pod
        jax.distributed.initialize(shutdown_timeout_seconds=SHUTDOWN_TIMEOUT_SECONDS)
    elif coordinator and processes and process_id is not None and 0 <= process_id < processes:
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            coordinator_bind_address=coordinator,
            shutdown_timeout_seconds=SHUTDOWN_TIMEOUT_SECONDS,
        )
    elif (coordinator, processes, process_id) != (None, None, None):
        raise ValueError("a cluster needs --coordinator, --processes and a --process-id below that")


def share(items: Sequence[T]) -> Sequence[T]:
    """Return this process's part of a list that is the same in every process."""
    return items[jax.process_index() :: jax.process_count()]


def is_first() -> bool:
    return jax.process_index() == 0


def summed(tree: Any) -> Any:
    """Sum each array of the tree over all processes."""
    if jax.process_count() == 1:
        return tree
    return jax.tree.map(lambda parts: parts.sum(0), process_allgather(tree))


def gather(text: str) -> list[str]:
    """Return the text of every process, in the order of the processes."""
    if jax.process_count() == 1:
        return [text]
    encoded = np.frombuffer(text.encode(), np.uint8)
    sizes = process_allgather(encoded.size)
    rows = process_allgather(np.pad(encoded, (0, sizes.max() + 1 - encoded.size)))
    return [row[:size].tobytes().decode() for row, size in zip(rows, sizes, strict=True)]

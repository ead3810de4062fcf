"""The status of each of the caller's signals, and the warning for one that is not OK."""

import warnings

import numpy as np
from jaxtyping import Array, Int

from ecgjax.api.layout import Layout
from ecgjax.execution.arrays import is_concrete, to_numpy
from ecgjax.methods.status import SignalWarning, Status, over_windows


def status_of(layout: Layout, rows: Int[Array, "rows leads"]) -> Int[Array, "..."]:
    """Combine the statuses of each signal's windows, in the caller's shape without time."""
    return layout.per_signal(over_windows(layout.by_record(rows)))


def warn(status: Int[Array, "..."], messages: dict[Status, str] | None = None) -> None:
    """Warn once for each status that is not OK, unless the statuses are traced.

    An entry in `messages` replaces `Status.message`, whose wording suits only denoising.
    """
    if not is_concrete(status) or not (codes := np.asarray(to_numpy(status))).any():
        return
    for code in np.unique(codes[codes != Status.OK]):
        first, *others = np.argwhere(np.atleast_1d(codes) == code).tolist()
        which = f"signal {first}" if codes.ndim else "the signal"
        more = f" (and so for {len(others)} more)" if others else ""
        message = (messages or {}).get(code, Status(code).message)
        warnings.warn(f"{which} {message}{more}", SignalWarning, stacklevel=4)

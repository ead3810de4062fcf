"""Converting between the caller's axes and rows of the shape (leads, window length)."""

import math
from dataclasses import dataclass

from jaxtyping import Array, Float, Int, Shaped

from ecgjax.execution.arrays import array_module, merged_axes
from ecgjax.execution.callers import reshape_sharded, unsharded
from ecgjax.windows import Windows


@dataclass(frozen=True)
class Layout:
    """The shape of the caller's signals, and the windows that they are cut into."""

    shape: tuple[int, ...]
    axis: int  # of time; this index and `lead_axis` are never negative
    lead_axis: int | None
    windows: Windows

    @property
    def records(self) -> tuple[int, ...]:
        """The shape of the batch of records: that of the signals without time and leads."""
        return tuple(n for axis, n in enumerate(self.shape) if axis not in self._inner)

    @property
    def leads(self) -> int:
        return 1 if self.lead_axis is None else self.shape[self.lead_axis]

    @property
    def has_batch_first(self) -> bool:
        return 0 not in self._inner

    @property
    def _inner(self) -> tuple[int, ...]:
        return (self.axis,) if self.lead_axis is None else (self.lead_axis, self.axis)

    @property
    def _last(self) -> tuple[int, ...]:
        return tuple(range(-len(self._inner), 0))

    def to_rows(self, signals: Float[Array, "..."]) -> Float[Array, "rows leads length"]:
        signals = unsharded(
            _moved(signals, self._inner, self._last), keep_first_axis=bool(self.records)
        )
        cut = self.windows.cut(reshape_sharded(signals, -1, self.leads, self.windows.samples))
        return reshape_sharded(cut.swapaxes(1, 2), -1, self.leads, self.windows.length)

    def by_record(self, rows: Shaped[Array, "rows ..."]) -> Shaped[Array, "records windows ..."]:
        """Split the axis of rows into records and their windows."""
        # Arrays of samples stay sharded over devices. Other arrays are small, and are gathered.
        rows = unsharded(rows, keep_first_axis=rows.shape[-1] == self.windows.length)
        return reshape_sharded(rows, math.prod(self.records), self.windows.count, *rows.shape[1:])

    def from_rows(self, rows: Float[Array, "rows leads length"]) -> Float[Array, "..."]:
        return self._restore(self.windows.join(self.by_record(rows).swapaxes(1, 2)))

    def per_signal(self, values: Shaped[Array, "records leads"]) -> Shaped[Array, "..."]:
        """Reshape one value for each lead into the caller's shape without its time axis."""
        return self._restore(values[..., None]).squeeze(self.axis)

    def per_beat(self, values: Shaped[Array, "records leads k"]) -> Shaped[Array, "..."]:
        """Reshape into the caller's shape without its time axis, followed by the beats."""
        return _moved(self._restore(values), (self.axis,), (-1,))

    def in_order(
        self, rows: Shaped[Array, "rows leads slots k"], source: Int[Array, "records beats"]
    ) -> Shaped[Array, "records leads beats k"]:
        """Gather each record's beats from its windows' slots, in order of time.

        `source` is the second result of `Windows.join_peaks`.
        """
        slots = self.by_record(rows).swapaxes(1, 2)
        slots = merged_axes(slots, 2)
        return array_module(slots).take_along_axis(slots, source[:, None, :, None], 2)

    def _restore(self, values: Shaped[Array, "records leads n"]) -> Shaped[Array, "..."]:
        values = reshape_sharded(values, *self.records, *values.shape[-len(self._inner) :])
        return _moved(values, self._last, self._inner)


def _moved(x: Array, source: tuple[int, ...], target: tuple[int, ...]) -> Array:
    in_place = all((a - b) % x.ndim == 0 for a, b in zip(source, target, strict=True))
    return x if in_place else array_module(x).moveaxis(x, source, target)

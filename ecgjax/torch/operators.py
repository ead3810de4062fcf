"""Denoising and its gradient as two PyTorch operators.

`torch.compile`, `torch.export` and `vmap` treat an operator as one opaque call, so they never trace
into JAX. The operators share these arguments:

- `shifts` is the layer's tensors as one vector (see `ecgjax.torch.settings`).
- `settings` is the result of `Settings.text`.
- `extra` is the number of leading axes that `vmap` has added to the signals. The shifts have either
  all of those axes or none.
"""

from typing import Any

import torch
from torch import Tensor

from ecgjax.execution import forks
from ecgjax.execution.tensors import (
    from_tensor,
    on_device_of,
    result_dtype,
    to_host_array,
    to_tensor,
)
from ecgjax.torch import settings as layer_settings


@torch.library.custom_op("ecgjax::denoise", mutates_args=())
def denoise(signals: Tensor, shifts: Tensor, settings: str, extra: int) -> Tensor:
    """Denoise the signals. If the shifts are batched, each set of them runs in a separate call."""
    forks.check()
    if shifts.ndim > 1 and len(shifts):
        pairs = zip(signals, shifts, strict=True)
        return torch.stack([denoise(*pair, settings, extra - 1) for pair in pairs])
    parsed = layer_settings.Settings.of(settings)
    time = parsed.options.get("axis", -1)
    if not signals.numel() and signals.shape[time + extra * (time >= 0)]:  # an empty batch
        return _empty_output(signals)
    with on_device_of(signals):
        output = parsed.denoise(from_tensor(signals), parsed.params(to_host_array(shifts)), extra)
        return to_tensor(output, like=signals)


@torch.library.custom_op("ecgjax::pull_back", mutates_args=())
def pull_back(
    signals: Tensor, shifts: Tensor, d_output: Tensor, settings: str, wanted: list[bool]
) -> tuple[Tensor, Tensor]:
    """Return the gradients of the signals and the shifts, given the gradient of the output.

    `wanted` says which of the two are needed. A gradient that is not needed is zero.
    """
    forks.check()
    if not signals.numel():
        return _empty_output(signals), torch.zeros_like(shifts)
    with on_device_of(signals):
        at = from_tensor(signals), to_host_array(shifts), from_tensor(d_output)
        d_signals, d_shifts = layer_settings.pull_back(settings, tuple(wanted), *at)
        return to_tensor(d_signals, like=signals), to_tensor(d_shifts, like=shifts)


def _empty_output(like: Tensor) -> Tensor:
    return like.new_empty(like.shape, dtype=result_dtype(like))


denoise.register_fake(lambda signals, *_: _empty_output(signals))
pull_back.register_fake(lambda signals, shifts, *_: (_empty_output(signals), _empty_output(shifts)))


def _batch_axis_first(x: Tensor, axis: int | None, size: int) -> Tensor:
    """Move `vmap`'s axis to the front, or broadcast a new first axis if `x` is not batched."""
    return x.expand(size, *x.shape) if axis is None else x.movedim(axis, 0)


@denoise.register_vmap
def _denoise_each(
    batch: Any, axes: Any, signals: Tensor, shifts: Tensor, settings: str, extra: int
) -> Any:
    signals = _batch_axis_first(signals, axes[0], batch.batch_size)
    if axes[1] is not None or shifts.ndim > 1:
        shifts = _batch_axis_first(shifts, axes[1], batch.batch_size)
        shifts = shifts.reshape(*shifts.shape[:-1], *[1] * (extra + 2 - shifts.ndim), -1)
        shifts = shifts.expand(*signals.shape[: extra + 1], -1)
    return denoise(signals, shifts, settings, extra + 1), 0


@pull_back.register_vmap
def _pull_back_each(batch: Any, axes: Any, *arguments: Any) -> Any:
    tensors = (
        _batch_axis_first(x, at, batch.batch_size)
        for x, at in zip(arguments[:3], axes, strict=False)
    )
    return pull_back(*tensors, *arguments[3:]), (0, 0)


class Denoising(torch.autograd.Function):
    """The `denoise` operator as an autograd function.

    `torch.func` can differentiate an autograd function, but not a custom operator.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(signals: Tensor, shifts: Tensor, settings: str, extra: int) -> Tensor:
        return denoise(signals, shifts, settings, extra)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:2])
        ctx.settings, ctx.extra = inputs[2:]

    @staticmethod
    def backward(ctx: Any, d_output: Tensor) -> Any:
        (signals, shifts), wanted = ctx.saved_tensors, [*ctx.needs_input_grad[:2]]
        each = shifts.expand(*signals.shape[: ctx.extra], -1)
        d_signals, d_each = _PullingBack.apply(signals, each, d_output, ctx.settings, *wanted)
        d_shifts = d_each.sum_to_size(shifts.shape)
        return d_signals if wanted[0] else None, d_shifts if wanted[1] else None, None, None


class _PullingBack(torch.autograd.Function):
    """The `pull_back` operator as an autograd function, whose own derivative raises an error."""

    generate_vmap_rule = True

    @staticmethod
    def forward(
        signals: Tensor, shifts: Tensor, d_output: Tensor, settings: str, first: bool, second: bool
    ) -> Any:
        return pull_back(signals, shifts, d_output, settings, [first, second])

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """Save nothing, because there is no second derivative."""

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> Any:
        raise RuntimeError("Denoise has no second derivative in PyTorch; ecgjax.denoise has in JAX")


denoise.register_autograd(Denoising.backward, setup_context=Denoising.setup_context)

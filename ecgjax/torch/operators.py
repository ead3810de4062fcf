"""The JAX calls as two PyTorch operators, which its compiler, `export` and `vmap` leave whole.

`settings` is the text of a `Settings`. `extra` counts the leading axes that `vmap` has added to
the signals; the shifts have all of those, or none.
"""

from typing import Any

import torch
from torch import Tensor

from ecgjax.execution import forks
from ecgjax.execution.tensors import from_tensor, on_device_of, to_numbers, to_tensor, type_for
from ecgjax.torch import settings as layer_settings


@torch.library.custom_op("ecgjax::denoise", mutates_args=())
def denoise(signals: Tensor, shifts: Tensor, settings: str, extra: int) -> Tensor:
    forks.check()
    if shifts.ndim > 1 and len(shifts):
        pairs = zip(signals, shifts, strict=True)
        return torch.stack([denoise(*pair, settings, extra - 1) for pair in pairs])
    made = layer_settings.Settings.of(settings)
    time = made.options.get("axis", -1)
    if not signals.numel() and signals.shape[time + extra * (time >= 0)]:  # an empty batch
        return _blank(signals)
    with on_device_of(signals):
        output = made.denoise(from_tensor(signals), made.params(to_numbers(shifts)), extra)
        return to_tensor(output, like=signals)


@torch.library.custom_op("ecgjax::pull_back", mutates_args=())
def pull_back(
    signals: Tensor, shifts: Tensor, d_output: Tensor, settings: str, wanted: list[bool]
) -> tuple[Tensor, Tensor]:
    forks.check()
    if not signals.numel():
        return _blank(signals), torch.zeros_like(shifts)
    with on_device_of(signals):
        at = from_tensor(signals), to_numbers(shifts), from_tensor(d_output)
        d_signals, d_shifts = layer_settings.pull_back(settings, tuple(wanted), *at)
        return to_tensor(d_signals, like=signals), to_tensor(d_shifts, like=shifts)


def _blank(like: Tensor) -> Tensor:
    return like.new_empty(like.shape, dtype=type_for(like))


denoise.register_fake(lambda signals, *_: _blank(signals))
pull_back.register_fake(lambda signals, shifts, *_: (_blank(signals), _blank(shifts)))


def _leading(x: Tensor, axis: int | None, size: int) -> Tensor:
    return x.expand(size, *x.shape) if axis is None else x.movedim(axis, 0)


@denoise.register_vmap
def _denoise_each(
    batch: Any, axes: Any, signals: Tensor, shifts: Tensor, settings: str, extra: int
) -> Any:
    signals = _leading(signals, axes[0], batch.batch_size)
    if axes[1] is not None or shifts.ndim > 1:
        shifts = _leading(shifts, axes[1], batch.batch_size)
        shifts = shifts.reshape(*shifts.shape[:-1], *[1] * (extra + 2 - shifts.ndim), -1)
        shifts = shifts.expand(*signals.shape[: extra + 1], -1)
    return denoise(signals, shifts, settings, extra + 1), 0


@pull_back.register_vmap
def _pull_back_each(batch: Any, axes: Any, *arguments: Any) -> Any:
    tensors = (
        _leading(x, at, batch.batch_size) for x, at in zip(arguments[:3], axes, strict=False)
    )
    return pull_back(*tensors, *arguments[3:]), (0, 0)


class Denoising(torch.autograd.Function):
    """`torch.func` differentiates a function of this kind, but not an operator."""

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
    generate_vmap_rule = True

    @staticmethod
    def forward(
        signals: Tensor, shifts: Tensor, d_output: Tensor, settings: str, first: bool, second: bool
    ) -> Any:
        return pull_back(signals, shifts, d_output, settings, [first, second])

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """Nothing is kept."""

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> Any:
        raise RuntimeError("Denoise has no second derivative in PyTorch; ecgjax.denoise has in JAX")


denoise.register_autograd(Denoising.backward, setup_context=Denoising.setup_context)

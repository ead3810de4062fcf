"""Converting PyTorch tensors to JAX arrays and back, by DLPack, on a device that both support."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import torch

ALIGNMENT = 16  # the alignment in bytes that a program's arguments need on a GPU

# By default, JAX reserves three quarters of a GPU's memory at its first operation.
if not any(name.startswith(("XLA_PYTHON_CLIENT_", "XLA_CLIENT_MEM")) for name in os.environ):
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"


@contextmanager
def on_device_of(tensor: torch.Tensor) -> Iterator[None]:
    """Make the tensor's device current in JAX and in PyTorch, or use the CPU if JAX lacks it.

    Otherwise JAX would use GPU 0 in every rank, and PyTorch would refuse to export the tensor by
    DLPack.
    """
    if jax.default_backend() == "cpu":
        yield
        return
    gpus = {device.local_hardware_id: device for device in jax.local_devices()}
    device = (
        gpus[tensor.device.index] if _is_on_jax_gpu(tensor) else jax.local_devices(backend="cpu")[0]
    )
    current = torch.cuda.device(tensor.device) if tensor.is_cuda else nullcontext()
    with jax.default_device(device), current:
        yield


def from_tensor(tensor: torch.Tensor) -> jax.Array:
    """Convert a tensor to a JAX array.

    A real tensor becomes float32, unless it is float64 and JAX's x64 mode is on.
    """
    tensor = tensor.detach() if _is_on_jax_gpu(tensor) else tensor.detach().cpu()
    is_real = not tensor.is_complex()
    if is_real and not (tensor.dtype == torch.float64 == getattr(torch, _jax_float_name())):
        tensor = tensor.float()
    tensor = tensor.contiguous()
    # DLPack labels pinned host memory as CUDA memory, so JAX would look for it on a GPU. XLA
    # refuses a slice whose address is not aligned. A copy avoids both problems.
    needs_copy = tensor.is_pinned() or tensor.data_ptr() % ALIGNMENT
    return jax.dlpack.from_dlpack(tensor.clone() if needs_copy else tensor)


def to_tensor(array: jax.Array, like: torch.Tensor) -> torch.Tensor:
    """Convert an array to a tensor on the device of `like`, with the dtype `result_dtype(like)`."""
    # Copy, because PyTorch may write in place. Convert the dtype before changing the device,
    # because Apple's GPUs have no float64.
    return (
        torch.from_dlpack(array.block_until_ready())
        .to(result_dtype(like), copy=True)
        .to(like.device)
    )


def to_host_array(tensor: torch.Tensor) -> Any:
    """Convert a tensor to a float64 NumPy array."""
    return tensor.detach().cpu().double().numpy()


def result_dtype(like: torch.Tensor) -> torch.dtype:
    """Return the dtype of `like` if it is a floating-point type, or else JAX's default one."""
    return like.dtype if like.is_floating_point() else getattr(torch, _jax_float_name())


def _jax_float_name() -> str:
    return jnp.result_type(float).name


def _is_on_jax_gpu(tensor: torch.Tensor) -> bool:
    return tensor.is_cuda and jax.default_backend() == "gpu"

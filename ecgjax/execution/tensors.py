"""PyTorch's tensors to JAX and back, by DLPack, on a device that the two share."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import torch

ALIGNMENT = 16  # bytes, of a program's arguments on a GPU

# Unless told otherwise, JAX takes three quarters of a GPU at its first operation.
if not any(name.startswith(("XLA_PYTHON_CLIENT_", "XLA_CLIENT_MEM")) for name in os.environ):
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"


@contextmanager
def on_device_of(tensor: torch.Tensor) -> Iterator[None]:
    """Or JAX would work on GPU 0 in every rank, and PyTorch would refuse to export the tensor."""
    if jax.default_backend() == "cpu":
        yield
        return
    gpus = {device.local_hardware_id: device for device in jax.local_devices()}
    device = (
        gpus[tensor.device.index] if _is_shared(tensor) else jax.local_devices(backend="cpu")[0]
    )
    current = torch.cuda.device(tensor.device) if tensor.is_cuda else nullcontext()
    with jax.default_device(device), current:
        yield


def from_tensor(tensor: torch.Tensor) -> jax.Array:
    tensor = tensor.detach() if _is_shared(tensor) else tensor.detach().cpu()
    is_real = not tensor.is_complex()
    if is_real and not (tensor.dtype == torch.float64 == getattr(torch, _working_type())):
        tensor = tensor.float()
    tensor = tensor.contiguous()
    # DLPack calls pinned memory CUDA's, and JAX would look for it on a GPU. XLA refuses a slice
    # that starts between two boundaries of its alignment. A copy has neither fault.
    needs_copy = tensor.is_pinned() or tensor.data_ptr() % ALIGNMENT
    return jax.dlpack.from_dlpack(tensor.clone() if needs_copy else tensor)


def to_tensor(array: jax.Array, like: torch.Tensor) -> torch.Tensor:
    """On the device of `like`, and in its type if that holds fractions."""
    # A copy, since PyTorch may write in place. The type comes first: Apple's GPUs have no float64.
    return (
        torch.from_dlpack(array.block_until_ready()).to(type_for(like), copy=True).to(like.device)
    )


def to_numbers(tensor: torch.Tensor) -> Any:
    return tensor.detach().cpu().double().numpy()


def type_for(like: torch.Tensor) -> torch.dtype:
    return like.dtype if like.is_floating_point() else getattr(torch, _working_type())


def _working_type() -> str:
    return jnp.result_type(float).name


def _is_shared(tensor: torch.Tensor) -> bool:
    return tensor.is_cuda and jax.default_backend() == "gpu"

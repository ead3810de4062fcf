"""PyTorch's tensors to JAX and back, by DLPack."""

from typing import Any

import jax
import jax.numpy as jnp


def from_tensor(tensor: Any) -> jax.Array:
    tensor = tensor.detach()
    if tensor.element_size() < 4 or not (tensor.is_floating_point() or tensor.is_complex()):
        tensor = tensor.float()
    if tensor.is_floating_point() and jnp.result_type(float).itemsize == 4:
        tensor = tensor.float()
    if not (tensor.is_cuda and jax.default_backend() == "gpu"):
        tensor = tensor.cpu()
    return jax.dlpack.from_dlpack(tensor.contiguous())


def to_tensor(array: jax.Array, like: Any) -> Any:
    """On the device of `like`, and in its type if that holds fractions."""
    import torch

    tensor = torch.from_dlpack(array.block_until_ready())
    # A copy, since PyTorch may write in place, and JAX's memory is not its to change.
    return tensor.to(like.device, type_for(like), copy=True)


def type_for(like: Any) -> Any:
    import torch

    return like.dtype if like.is_floating_point() else getattr(torch, jnp.result_type(float).name)

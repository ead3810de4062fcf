"""Choosing the form of a scan, which is the way that it is compiled and run."""

import logging
import os
from concurrent.futures import ThreadPoolExecutor
from enum import Enum
from functools import cache
from importlib import import_module
from typing import Any

import jax

from ecgjax.execution import platforms

VARIABLE = "ECGJAX_SCAN"

# The compute capabilities for which each version of JAX has been seen to compile the kernel.
# With another pair, its compiler may abort the process.
_HOPPER_AND_LATER = ("9.0", "10.0")
_AMPERE_AND_LATER = ("8.0", "8.6", "8.9", *_HOPPER_AND_LATER)
KERNEL_GPUS = {
    "0.10.2": _HOPPER_AND_LATER,
    "0.11.2": _HOPPER_AND_LATER,
    "0.12.1": _AMPERE_AND_LATER,
}

_log = logging.getLogger(__name__)


class Form(Enum):
    """An implementation of `lax.scan`."""

    PLAIN = "plain"  # `lax.scan` as it is written
    FUNCTION = "function"  # on a CPU, neighbouring scans as one compiled function
    KERNEL = "kernel"  # on a GPU, each scan as one kernel
    BLOCKS = "blocks"  # the built-in Kalman filters on many blocks of samples at once


def forced() -> Form | None:
    """Return the form that `ECGJAX_SCAN` forces, or None."""
    name = os.environ.get(VARIABLE, "")
    if name not in ("", "kernel", "blocks", "plain"):
        raise ValueError(f"{VARIABLE} must be kernel, blocks or plain, or unset; not {name!r}")
    return Form(name) if name else None


def current() -> Form:
    """Return the form to use on the platform that is being traced for."""
    form, platform = forced(), platforms.current()
    if form is Form.KERNEL and _gpus() and (reason := why_no_kernel()):
        raise ValueError(f"{VARIABLE}=kernel could abort the process: {reason}")
    if form is None and platform == "cpu":
        return Form.FUNCTION if platforms.has_shortcuts() else Form.PLAIN
    if form in (None, Form.KERNEL) and jax.enable_x64.value:  # the kernel has no float64
        return Form.BLOCKS
    return form or (Form.KERNEL if platform == "gpu" and _kernel_is_safe() else Form.BLOCKS)


def _gpus() -> list[Any]:
    return [device for device in jax.local_devices() if device.platform == "gpu"]


def why_no_kernel() -> str | None:
    """Return the reason why this process's GPUs cannot use the kernel, or None if they can."""
    kinds = {getattr(device, "compute_capability", "unknown") for device in _gpus()}
    if len(kinds) != 1:  # JAX compiles the kernel for its default device alone
        return "it needs GPUs of one kind"
    if (kind := kinds.pop()) not in KERNEL_GPUS.get(jax.__version__, ()):
        return f"JAX {jax.__version__} is not known to compile it for compute capability {kind}"
    return None


@cache
def _kernel_is_safe() -> bool:
    """Return whether the kernel compiles for this process's GPUs and agrees with `lax.scan`."""
    if reason := why_no_kernel():
        _log.info("Scans run without the GPU kernel: %s", reason)
        return False
    try:
        with ThreadPoolExecutor(1) as outside_any_trace:
            outside_any_trace.submit(import_module("ecgjax.execution.gpu.check").run).result()
    except Exception:
        _log.warning("Scans run without the GPU kernel, which failed its check", exc_info=True)
        return False
    return True

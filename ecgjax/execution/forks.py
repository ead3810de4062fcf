"""Detecting a fork. JAX's threads do not survive one, so a call in the child would hang."""

import os
import sys
import threading

_forked = False


def check() -> None:
    """Raise `RuntimeError` if this process was forked after JAX had run."""
    if _forked:
        raise RuntimeError(
            "this process was forked after JAX had run, and JAX would hang in it. Give the "
            'DataLoader multiprocessing_context="spawn", or start processes that way'
        )


def _jax_has_run() -> bool:
    # No public function reports whether JAX has started without starting it.
    bridge = sys.modules.get("jax._src.xla_bridge")
    return bool(getattr(bridge, "_backends", None))


def _in_child() -> None:
    global _forked
    _forked = _jax_has_run()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_in_child)
# The hook above misses a fork that happened before ecgjax was imported. In such a child, JAX is
# initialised but the process has no threads other than Python's.
if (
    os.path.isdir("/proc/self/task")
    and len(os.listdir("/proc/self/task")) <= threading.active_count()
):
    _in_child()

"""JAX's threads do not survive a fork, and a call in the child would wait for them for ever."""

import os
import sys
import threading

_forked = False


def check() -> None:
    if _forked:
        raise RuntimeError(
            "this process was forked after JAX had run, and JAX would hang in it. Give the "
            'DataLoader multiprocessing_context="spawn", or start processes that way'
        )


def _jax_has_run() -> bool:
    bridge = sys.modules.get("jax._src.xla_bridge")  # no public function tells without starting it
    return bool(getattr(bridge, "_backends", None))


def _in_child() -> None:
    global _forked
    _forked = _jax_has_run()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_in_child)
# A child that is the first to import ecgjax has JAX started, but none of its threads.
if (
    os.path.isdir("/proc/self/task")
    and len(os.listdir("/proc/self/task")) <= threading.active_count()
):
    _in_child()

"""Ending cleanly on Ctrl-C, wherever it arrives."""

import _thread
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ecgjax.cli.common import say

STATUS = 128 + signal.SIGINT
AGAIN_SECONDS = 0.05


@contextmanager
def handled() -> Iterator[None]:
    """Around the whole program. After Ctrl-C, it ends the process once the command has unwound."""
    interrupted, usual_hook = threading.Event(), sys.unraisablehook

    def interrupt(*_: object) -> None:
        interrupted.set()
        raise KeyboardInterrupt

    def hook(unraisable: Any) -> None:
        """Python drops an interrupt that arrives in a callback, such as JAX's for garbage."""
        if unraisable.exc_type is KeyboardInterrupt:
            threading.Timer(AGAIN_SECONDS, _thread.interrupt_main).start()
        else:
            usual_hook(unraisable)

    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:  # and not ignored
        signal.signal(signal.SIGINT, interrupt)
        sys.unraisablehook = hook
    try:
        yield
    finally:
        # The error may be of any kind: an extension that was being imported gives an ImportError.
        if interrupted.is_set():
            say("interrupted")
            sys.stdout.flush()
            # Python's own shutdown would wait for a thread that compiles, or abort by ending it.
            os._exit(STATUS)

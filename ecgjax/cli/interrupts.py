"""A clean exit on Ctrl-C, wherever in the program the interrupt arrives."""

import _thread
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ecgjax.cli.common import say

EXIT_STATUS = 128 + signal.SIGINT  # the shell's convention
RETRY_SECONDS = 0.05  # the delay before a discarded interrupt is raised again


@contextmanager
def handled() -> Iterator[None]:
    """Handle Ctrl-C within the block, which should enclose the whole program.

    After an interrupt, the command's cleanup code runs, and then the process exits at once.
    """
    interrupted, previous_hook = threading.Event(), sys.unraisablehook

    def interrupt(*_: object) -> None:
        interrupted.set()
        raise KeyboardInterrupt

    def hook(unraisable: Any) -> None:
        """Raise an interrupt again shortly, if Python had to discard it.

        Python discards exceptions raised in callbacks such as JAX's for garbage collection.
        """
        if unraisable.exc_type is KeyboardInterrupt:
            threading.Timer(RETRY_SECONDS, _thread.interrupt_main).start()
        else:
            previous_hook(unraisable)

    # If SIGINT is ignored or has another handler, leave it so.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, interrupt)
        sys.unraisablehook = hook
    try:
        yield
    finally:
        # Check the flag and not the exception's type: an interrupt during the import of an
        # extension module turns into an ImportError.
        if interrupted.is_set():
            say("interrupted")
            sys.stdout.flush()
            # Skip Python's shutdown, which would either wait for a thread that is compiling or
            # abort the process by ending that thread.
            os._exit(EXIT_STATUS)

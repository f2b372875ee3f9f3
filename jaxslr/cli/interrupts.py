"""Ctrl-C that cannot get lost: native code may swallow a KeyboardInterrupt that is raised beneath it."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def remembered_interrupts() -> Iterator[Callable[[], None]]:
    """Gives a function that raises KeyboardInterrupt again if there has been one."""
    pressed = False

    def check() -> None:
        if pressed:
            raise KeyboardInterrupt

    def handler(*_: Any) -> None:
        nonlocal pressed
        pressed = True
        check()

    on_main_thread = threading.current_thread() is threading.main_thread()
    if not on_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield check  # the signal is someone else's to handle, or to ignore
        return
    signal.signal(signal.SIGINT, handler)
    try:
        yield check
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)

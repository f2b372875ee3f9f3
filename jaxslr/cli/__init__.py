"""The `jaxslr` command. JAX is loaded only once there is something to compile.

`commands.py` has the options, and `solve.py` leads from a source of instances, through the sweep, to the output.
This file makes sure of Ctrl-C first: native code may swallow a KeyboardInterrupt, or turn it into another error.
"""

import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

__all__ = ["main"]

_INTERRUPTED = 130  # what a shell reports for SIGINT

_ctrl_c_pressed = threading.Event()


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    try:
        with _remembering_interrupts():
            from jaxslr.cli.commands import run  # only now can a Ctrl-C among the imports be caught

            return run(sys.argv[1:] if arguments is None else arguments)
    except KeyboardInterrupt as error:
        notes = getattr(error, "__notes__", [])
        print("; ".join(["jaxslr: interrupted", *notes]), file=sys.stderr, flush=True)
        if arguments is None:  # the process is ours, and need not wait for a compiler's thread
            os._exit(_INTERRUPTED)
        return _INTERRUPTED


def check_interrupt() -> None:
    """Raise KeyboardInterrupt again if there has been one."""
    if _ctrl_c_pressed.is_set():
        raise KeyboardInterrupt


@contextmanager
def _remembering_interrupts() -> Iterator[None]:
    """End with KeyboardInterrupt after a Ctrl-C, whatever else that has caused."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    if not on_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield  # the signal is someone else's to handle, or to ignore
        return
    earlier_hook = sys.unraisablehook
    signal.signal(signal.SIGINT, _on_ctrl_c)
    try:
        yield
        check_interrupt()
    except Exception:
        check_interrupt()
        raise
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.unraisablehook = earlier_hook
        _ctrl_c_pressed.clear()


def _on_ctrl_c(_signal: int, _frame: object) -> None:
    _ctrl_c_pressed.set()
    sys.unraisablehook = lambda _: None  # Python prints an exception that lands in a destructor or a callback
    raise KeyboardInterrupt

"""The `jaxslr` command. JAX is loaded only once there is something to compile."""

import os
import sys

__all__ = ["main"]

_INTERRUPTED = 130  # what a shell reports for SIGINT


def main(arguments: "list[str] | tuple[str, ...] | None" = None) -> int:
    """Run a command and give its exit code. All imports wait until a Ctrl-C among them can be caught."""
    try:
        from jaxslr.cli.interrupts import remembered_interrupts

        with remembered_interrupts():
            from jaxslr.cli.commands import run

            return run(sys.argv[1:] if arguments is None else arguments)
    except KeyboardInterrupt as error:
        print("; ".join(["jaxslr: interrupted", *getattr(error, "__notes__", [])]), file=sys.stderr, flush=True)
        if arguments is None:  # the process is ours, and need not wait for a compiler's thread
            os._exit(_INTERRUPTED)
        return _INTERRUPTED

"""The command line: parse, call the library, print."""

import importlib
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any, TextIO

from .parser import build

MISTAKES = (ValueError, TypeError, OSError, MemoryError, FloatingPointError)


def say(text: str, error: bool = False) -> None:
    """Print one line. Under `torchrun`, only the first process speaks."""
    if os.environ.get("RANK", "0") == "0":
        _print(text, sys.stderr if error else sys.stdout)


def _print(text: str, stream: TextIO) -> None:
    """A file's name, or a µ, may be more than the terminal's encoding can hold."""
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    say(f"Note: {message}", error=True)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    args = build().parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            module = "each" if getattr(args, "each", False) else args.command
            return importlib.import_module(f".{module}", __name__).run(args) or 0
        except MISTAKES as error:
            _print(f"photonsample: {' '.join(str(error).split())}", sys.stderr)
            return 1
        except KeyboardInterrupt as stop:
            advice = " With --checkpoint FILE, a run can be resumed." * hasattr(args, "checkpoint")
            say(str(stop) or f"Stopped.{advice}", error=True)
            return 128 + getattr(stop, "number", signal.SIGINT)

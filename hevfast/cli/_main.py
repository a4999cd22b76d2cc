"""Runs a command, and turns whatever stops it into one message and an exit status."""

from __future__ import annotations

import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stderr, redirect_stdout, suppress
from importlib import import_module
from typing import TextIO

from hevfast._errors import HevfastError, HevfastWarning, as_out_of_memory
from hevfast.cli._console import complain, print_json, warn
from hevfast.cli._parser import parse_arguments

BAD_INPUT, FAULT, INTERRUPTED, PIPE_CLOSED = 2, 3, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, by default this process's, and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    with ExitStack() as stack:
        # Python has None for a stream that the shell closed.
        for stream, redirect in (sys.stdout, redirect_stdout), (sys.stderr, redirect_stderr):
            if stream is None:
                stack.enter_context(redirect(stack.enter_context(open(os.devnull, "w"))))
        status = _report(words)
        _drain(sys.stdout)
        _drain(sys.stderr)
    return status


def _report(words: list[str]) -> int:
    try:
        return _run(words)
    except SystemExit as done:  # --help and --version
        return int(done.code or 0)
    except BrokenPipeError:  # The reader has seen enough, as `head` does.
        return PIPE_CLOSED
    except KeyboardInterrupt as interrupt:
        _complain_of(interrupt, "Stopped.")
        return INTERRUPTED
    except Exception as caught:
        error = as_out_of_memory(caught) or caught
        if not isinstance(error, HevfastError | OSError):
            # Python's own status would be 1, which here means a fit that did not converge.
            complain(
                f"{traceback.format_exc()}hevfast: this is a fault in hevfast, not in your input. Please report it."
            )
            return FAULT
    _complain_of(error, f"hevfast: error: {error}")
    if "--json" in words:
        with suppress(OSError):
            print_json({"error": str(error)})
    return BAD_INPUT


def _complain_of(error: BaseException, first: str) -> None:
    """Its notes say how to go on from the best estimates."""
    complain("\n".join([first, *getattr(error, "__notes__", ())]))


def _drain(stream: TextIO) -> None:
    """Drops what a full disk or a closed pipe will not take. Python would try again at exit, and complain."""
    try:
        stream.flush()
    except OSError:
        with suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def _run(words: list[str]) -> int:
    arguments = parse_arguments(words)
    with warnings.catch_warnings():
        warnings.simplefilter("always", HevfastWarning)
        warnings.simplefilter(
            "ignore", DeprecationWarning
        )  # between libraries, and nothing that a user can act on
        warnings.showwarning = lambda message, *details: warn(str(message))  # type: ignore[assignment]
        # Imported only now, so that --help need not wait for pandas.
        status = import_module(f"hevfast.cli._{arguments.command}").run(arguments)
    sys.stdout.flush()
    return status

"""Runs a command, and turns whatever stops it into one message and an exit status."""

from __future__ import annotations

import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from importlib import import_module

from hevfast._errors import HevfastError, HevfastWarning
from hevfast.cli._console import complain, print_json, warn
from hevfast.cli._parser import parse_arguments

BAD_INPUT, FAULT, INTERRUPTED, PIPE_CLOSED = 2, 3, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, by default this process's, and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        return _run(words)
    except SystemExit as done:  # --help and --version
        return int(done.code or 0)
    except BrokenPipeError:
        # The reader has seen enough, as `head` does. Python would flush again at exit, and complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    except KeyboardInterrupt as interrupt:
        complain("\n".join(["Stopped.", *getattr(interrupt, "__notes__", ())]))
        return INTERRUPTED
    except (HevfastError, OSError) as error:
        message = str(error)
    except MemoryError:
        message = "There is not enough memory. Use fewer cases, parameters or draws."
    except Exception:
        # Python's own status would be 1, which here means a fit that did not converge.
        complain(
            f"{traceback.format_exc()}hevfast: this is a fault in hevfast, not in your input. Please report it."
        )
        return FAULT
    complain(f"hevfast: error: {message}")
    if "--json" in words:
        print_json({"error": message})
    return BAD_INPUT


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

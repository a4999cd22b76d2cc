"""Reads the arguments, runs a command, and turns whatever stops it into one message and an exit status."""

from __future__ import annotations

import argparse
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stderr, redirect_stdout, suppress
from importlib import import_module
from typing import Any, NoReturn, TextIO

from hevfast import __version__
from hevfast._errors import HevfastError, HevfastWarning, SpecificationError, as_out_of_memory, suggest
from hevfast.cli._console import complain, print_json, warn

_BAD_INPUT, _FAULT, _INTERRUPTED, _PIPE_CLOSED = 2, 3, 130, 141

_STATUS = """exit status:
  0    done; a fit converged
  1    fitted, but not converged: read the warnings
  2    bad input
  3    a fault in hevfast itself
  130  stopped with Ctrl-C"""

_MODEL_FILE = """A model file is TOML. Its keys are the arguments of the Python interface:

  [data]
  file = "trips.csv"   # relative to the model file
  layout = "long"      # or "wide", or "tables"
  case = "case"
  alt = "alt"
  choice = "choice"

  [model]
  kind = "hev"         # mnl, hev, nested, cross_nested, latent_class or mixed
  utility = "freq + cost + ivt + ovt | income"
  base = "car"

  [fit]                # optional
  cov = "robust"

`hevfast demo --write FOLDER` gives such a file, with data, to start from."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, by default this process's, and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    with ExitStack() as stack:
        # Python has None for a stream that the shell closed.
        for stream, redirect in (sys.stdout, redirect_stdout), (sys.stderr, redirect_stderr):
            if stream is None:
                stack.enter_context(redirect(stack.enter_context(open(os.devnull, "w"))))
        status = _run_and_report(words)
        _drain(sys.stdout)
        _drain(sys.stderr)
    return status


def _run_and_report(words: list[str]) -> int:
    try:
        return _run(words)
    except SystemExit as done:  # --help and --version
        return int(done.code or 0)
    except BrokenPipeError:  # The reader has seen enough, as `head` does.
        return _PIPE_CLOSED
    except KeyboardInterrupt as interrupt:
        _complain_of(interrupt, "Stopped.")
        return _INTERRUPTED
    except Exception as caught:
        error = as_out_of_memory(caught) or caught
        if not isinstance(error, HevfastError | OSError):
            # Python's own status would be 1, which here means a fit that did not converge.
            complain(
                f"{traceback.format_exc()}hevfast: this is a fault in hevfast, not in your input. Please report it."
            )
            return _FAULT
    _complain_of(error, f"hevfast: error: {error}")
    if "--json" in words:
        with suppress(OSError):
            print_json({"error": str(error)})
    return _BAD_INPUT


def _run(words: list[str]) -> int:
    arguments = _parse_arguments(words)
    with warnings.catch_warnings():
        warnings.simplefilter("always", HevfastWarning)
        # These are between libraries, and nothing that a user can act on.
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.showwarning = lambda message, *details: warn(str(message))  # type: ignore[assignment]
        # Imported only now, so that --help need not wait for pandas.
        status = import_module(f"hevfast.cli._{arguments.command}").run(arguments)
    sys.stdout.flush()
    return status


def _parse_arguments(words: list[str]) -> argparse.Namespace:
    parser = _build_parser()
    if words and not words[0].startswith("-") and words[0] not in parser.commands:
        raise SpecificationError(f"There is no command {words[0]!r}. {suggest(words[0], parser.commands)}")
    arguments, unknown = parser.parse_known_args(words or ["--help"])
    command = parser.commands[arguments.command]
    for word in unknown:
        if word.startswith("-"):
            raise SpecificationError(
                f"There is no option {word!r}. {suggest(word.split('=')[0], command.flags)}"
            )
        command.error(f"the argument {word!r} is one too many")
    return arguments


class _CommandParser(argparse.ArgumentParser):
    """Reports a mistake as any other bad input: in one message."""

    def __init__(self, **arguments: Any) -> None:
        super().__init__(
            formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **arguments
        )
        self.flags: list[str] = ["--help"]
        self.commands: dict[str, _CommandParser] = {}

    def error(self, message: str) -> NoReturn:
        raise SpecificationError(f"{message[:1].upper()}{message[1:]}. See `{self.prog} --help`.")

    def option(self, flag: str, help: str, **more: Any) -> None:
        self.flags.append(flag)
        self.add_argument(flag, help=help, **(more or {"action": "store_true"}))


def _build_parser() -> _CommandParser:
    parser = _CommandParser(
        prog="hevfast", description="Estimate discrete choice models, and apply them.", epilog=_STATUS
    )
    parser.add_argument("--version", action="version", version=f"hevfast {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, epilog: str | None = None) -> _CommandParser:
        description = f"{purpose[0].upper()}{purpose[1:]}."
        added = parser.commands[name] = commands.add_parser(
            name, help=purpose, description=description, epilog=epilog
        )
        added.option("--json", "print the outcome as JSON, for other programs")
        return added

    demo = command("demo", "fit MNL and HEV to a simulated corridor, and test one against the other")
    demo.option("--write", "also put the data and a model file in this folder", metavar="FOLDER")

    fit = command("fit", "estimate the model in a model file", f"{_MODEL_FILE}\n\n{_STATUS}")
    fit.add_argument("model", metavar="MODEL.toml", help="the model file")
    fit.option("--data", "read this table in place of the model file's", metavar="FILE")
    fit.option("--out", "save the fit, for predict, info and hevfast.load", metavar="FIT.json")
    fit.option(
        "--report", "write estimates, diagnostics, elasticities and plots to one page", metavar="FILE.html"
    )
    fit.option("--coefficients", "write the estimates as ActivitySim reads them", metavar="FILE.csv")
    fit.option("--checkpoint", "record the work here, so that the same command resumes it", metavar="FILE")
    fit.option("--threads", "default: what the machine allows; never changes a result", type=int, metavar="N")
    fit.option("--quiet", "show neither progress nor the summary, but only warnings")

    predict = command("predict", "apply a saved fit to a table, which needs no choices")
    predict.add_argument("fit", metavar="FIT.json", help="a saved fit")
    predict.add_argument(
        "file", metavar="FILE", help="a table laid out like the fitted one; no row is filtered out"
    )
    predict.option(
        "--out", "write CSV, or by its ending .tsv or .parquet; default: print CSV", metavar="FILE"
    )
    predict.option("--shares", "give market shares in place of each case's probabilities")
    predict.option(
        "--by", "with --shares: a row for each group of this column", action="append", metavar="COLUMN"
    )
    predict.option("--logsums", "add each case's expected maximum utility")
    predict.option("--conditional", "let a mixture use each person's observed choices")
    predict.option(
        "--read",
        "an option of the file reader, such as decimal=','; any replace all of the fit's, and '' gives none",
        action="append",
        metavar="KEY=VALUE",
    )
    predict.option(
        "--model", "for the tables layout: the file that names the other tables", metavar="MODEL.toml"
    )

    info = command("info", "say what runs on this machine, or summarise a saved fit")
    info.add_argument("fit", metavar="FIT.json", nargs="?", help="a saved fit")
    return parser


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

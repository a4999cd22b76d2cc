"""`hevfast info`."""

from __future__ import annotations

import argparse
import platform
from importlib import metadata

from hevfast._native._machine import build_info
from hevfast.cli._console import print_json, say

_LIBRARIES = ("numpy", "scipy", "pandas", "pyarrow", "openpyxl", "pyreadstat", "matplotlib", "dask")


def run(arguments: argparse.Namespace) -> int:
    if arguments.fit is not None:
        _describe_fit(arguments)
        return 0
    facts = build_info() | {"python": platform.python_version(), "platform": platform.platform()}
    libraries = {name: _version(name) for name in _LIBRARIES}
    if arguments.json:
        print_json(facts | {"libraries": libraries})
        return 0
    facts |= {"openmp": "yes" if facts["openmp"] else "no, so fits use one thread"}
    facts |= {"instruction_sets": ", ".join(facts["instruction_sets"])}
    facts |= {name: version or "not installed" for name, version in libraries.items()}
    for name, value in facts.items():
        say(f"{'hevfast' if name == 'version' else name.replace('_', ' '):<18}{value}")
    return 0


def _describe_fit(arguments: argparse.Namespace) -> None:
    from hevfast.cli._fit import outcome
    from hevfast.models._loading import load

    fit = load(arguments.fit)
    if arguments.json:
        print_json(outcome(fit))
    else:
        say(f"{fit.model!r}\n\n{fit.summary()}")


def _version(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None

"""Prints the requirements of one of the project's extras; with --lowest, pinned to their declared minimums."""

import re
import sys
import tomllib
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]


def requirements(extra: str) -> list[str]:
    found = []
    for requirement in PROJECT["optional-dependencies"][extra]:
        own = re.fullmatch(r"hevfast\[(.*)\]", requirement)
        found += [r for name in own[1].split(",") for r in requirements(name)] if own else [requirement]
    return found


if __name__ == "__main__":
    lines = "\n".join(PROJECT["dependencies"] + requirements(sys.argv[1]))
    print(lines.replace(">=", "==") if "--lowest" in sys.argv else lines)

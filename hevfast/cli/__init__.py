"""The `hevfast` command."""

from hevfast.cli._main import main as main

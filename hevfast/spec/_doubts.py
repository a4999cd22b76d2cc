"""The guesses about the data on which a model's numbers rest."""

from __future__ import annotations

from collections.abc import Sequence

from hevfast.data._choice_data import ChoiceData
from hevfast.spec._design import Design


def data_doubts(data: ChoiceData, designs: Sequence[Design]) -> tuple[str, ...]:
    """A sentence on each guess that these designs depend on, with the option that settles it."""
    return data._doubts

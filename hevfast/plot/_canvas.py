"""What the pictures share: their axes, and text that is shown as the user wrote it."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

from hevfast._errors import HevfastError, SpecificationError
from hevfast.models._model import AppliedModel, application_of
from hevfast.results._application import Application

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_T = TypeVar("_T")

# Dollar signs, underscores and backslashes in labels are not mathematics or TeX.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
GREY = "0.55"
_MARKERS = "osD^vP<X>*"
_LONGEST_LABEL = 48


def axes_for(ax: Axes | None, width: float = 6.4, height: float = 4.2) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise HevfastError(
            f"Pictures need the 'plot' extra ({error}): pip install 'hevfast[plot]'"
        ) from error
    ax = pyplot.figure(figsize=(min(width, 30), min(height, 30)), layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def expect(given: Any, kind: type[_T], wanted: str) -> _T:
    if not isinstance(given, kind):
        raise SpecificationError(f"This picture needs {wanted}, not {type(given).__name__}.")
    return given


def text_of(label: Any) -> str:
    """A label on one line, cut short if it would crowd out the picture."""
    text = ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    text = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)
    return text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL - 3]}..."


def label_rows(ax: Axes, labels: Sequence[Any]) -> None:
    """Rows 0, 1, ... from the top."""
    ax.set_yticks(range(len(labels)), [text_of(label) for label in labels], **PLAIN)
    ax.set_ylim(len(labels) - 0.5, -0.5)


def legend(ax: Axes, handles: Sequence[Any], labels: Iterable[Any]) -> None:
    """Beside the axes. Its texts are set afterwards, since matplotlib hides a label that starts with "_"."""
    box = ax.legend(handles, ["-"] * len(handles), frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=text_of(label), **PLAIN)


def style(position: int) -> dict[str, Any]:
    """A colour and a marker, so that series differ in print too."""
    return {"color": f"C{position % 10}", "marker": _MARKERS[(position + position // 10) % len(_MARKERS)]}


def applied(fit: AppliedModel) -> Application:
    return application_of(expect(fit, AppliedModel, "a fit"))

"""Parameter values as users give them: by name."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import OutOfRange, SpecificationError, listing, suggest
from hevfast.kernels._hev import scale_fault
from hevfast.likelihood._structure import Structure
from hevfast.spec._design import Parameter

# How far a sum of allocations may pass 1 through rounding.
SUM_SLACK = 1e-12


def as_mapping(given: Any, argument: str) -> dict[Any, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series):
        raise SpecificationError(
            f"{argument} must map parameter names to values, not be {type(given).__name__}."
        )
    return dict(given.items())


def listed(equal: Any) -> Any:
    """Groups of names that can be read twice. Anything else is left for `build_space` to refuse."""
    return list(equal) if isinstance(equal, Iterable) and not isinstance(equal, str | Mapping) else equal


def names_in(options: Iterable[Any]) -> Iterator[Any]:
    """The names in some of `start`, `fixed`, `bounds` and `equal`. Faults are left for `build_space` to refuse."""
    for option in options:
        if isinstance(option, Mapping | pd.Series):
            yield from option.keys()
        elif isinstance(option, list):
            yield from (name for group in option if isinstance(group, Collection) for name in group)


def find_parameter(name: Any, names: Sequence[str]) -> int | None:
    """Where a parameter stands. Spaces in its name are forgiven, unless they tell two parameters apart."""
    if name in names:
        return names.index(name)
    wanted = str(name).replace(" ", "")
    alike = [position for position, known in enumerate(names) if known.replace(" ", "") == wanted]
    return alike[0] if len(alike) == 1 else None


def position_of(name: Any, names: Sequence[str], argument: str) -> int:
    if (position := find_parameter(name, names)) is not None:
        return position
    raise SpecificationError(f"{argument} names {name!r}, which is not a parameter. {suggest(name, names)}")


def finite_number(value: Any, name: str, argument: str) -> float:
    if not isinstance(value, numbers.Real) or not -1e308 <= value <= 1e308:  # type: ignore[operator]
        raise SpecificationError(f"{argument} gives {value!r} for {name!r}, where a finite number is needed.")
    return float(value)


def by_position(given: Any, names: Sequence[str], argument: str) -> dict[int, float]:
    values = as_mapping(given, argument)
    return {
        position_of(name, names, argument): finite_number(value, name, argument)
        for name, value in values.items()
    }


def vector_from(given: Any, parameters: Sequence[Parameter], argument: str) -> np.ndarray:
    """A value for every parameter, and for nothing else."""
    names = [parameter.name for parameter in parameters]
    values = by_position(given, names, argument)
    if lacking := [name for position, name in enumerate(names) if position not in values]:
        raise SpecificationError(
            f"{argument} has no value for {listing(lacking)}. Give one for each parameter."
        )
    return np.array([values[position] for position in range(len(names))], float)


def check_value(parameter: Parameter, value: float, argument: str, closed: bool = True) -> None:
    """Refuse a value that means nothing. Unless `closed`, a deviation may be negative: it is a mirror image."""
    if not math.isfinite(value):
        wanted = "finite"
    elif parameter.guard is not None and value <= 0:
        wanted = "positive"
    elif not parameter.lower <= value <= parameter.upper and (closed or parameter.role != "spread"):
        wanted = f"between {parameter.lower:g} and {parameter.upper:g}"
    else:
        return
    raise SpecificationError(f"{argument} gives {value:g} for {parameter.name!r}, which must be {wanted}.")


def check_range(x: np.ndarray, structure: Structure, argument: str, closed: bool = True) -> None:
    pairs = list(zip(structure.parameters, x.tolist(), strict=True))
    # A spread that is tied to a coefficient follows it below 0.
    negative = {value for parameter, value in pairs if parameter.in_utility and value < 0}
    for parameter, value in pairs:
        check_value(parameter, value, argument, closed and value not in negative)
    for group in structure.simplexes:
        if x[list(group)].sum() > 1 + SUM_SLACK:
            names = listing(structure.names[position] for position in group)
            raise SpecificationError(f"In {argument}, {names} sum to more than 1. Lower them.")
    check_scales(x, structure, f"{argument} gives", "Move the scales closer to 1.")


def scale_positions(structure: Structure) -> list[np.ndarray]:
    """Where HEV's scales stand among the parameters, for each class."""
    is_scale = np.array([parameter.role == "theta" for parameter in structure.kernel.parameters], bool)
    return [positions[is_scale] for positions in structure.copies] if is_scale.any() else []


def check_scales(x: np.ndarray, structure: Structure, source: str, remedy: str) -> None:
    """Name the scales that the HEV kernel would refuse without a name."""
    for positions in scale_positions(structure):
        if fault := scale_fault(np.append(x[positions], 1.0)):
            ends = dict.fromkeys(positions[[x[positions].argmin(), x[positions].argmax()]])
            given = " and ".join(f"{structure.names[k]} = {x[k]:g}" for k in ends if x[k] != 1)
            raise OutOfRange(f"The scales, with the base's 1, {fault}, but {source} {given}. {remedy}")


def check_seed(seed: Any) -> int:
    return whole_number(seed, "seed", 0)


def whole_number(value: Any, argument: str, least: int, most: float = 2**63 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        span = f"from {least} up" if most > 2**62 else f"from {least} to {most:,}"
        raise SpecificationError(f"{argument} must be a whole number {span}, not {value!r}.")
    return int(value)

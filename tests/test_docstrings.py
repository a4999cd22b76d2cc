"""Every public callable documents its arguments, and what it returns."""

import inspect
import re

import pytest

import hevfast as hf

# Users call no other class: functions and methods return them.
CONSTRUCTED = (hf.Model, hf.Laguerre, hf.GroupScale)


def public_objects():
    for name in hf.__all__:
        value = getattr(hf, name)
        if inspect.ismodule(value):
            yield from ((f"{name}.{inner}", getattr(value, inner)) for inner in value.__all__)
        else:
            yield name, value


def public_members():
    for name, value in public_objects():
        for owner in value.__mro__ if inspect.isclass(value) else ():
            for member in vars(owner) if owner.__module__.startswith("hevfast") else ():
                if not member.startswith("_"):
                    yield f"{name}.{member}", getattr(value, member)


def is_called(value):
    if inspect.isclass(value):
        return issubclass(value, CONSTRUCTED) and value is not hf.Model
    return callable(value)


PUBLIC = dict([*public_objects(), *public_members()])
CALLABLES = {name: value for name, value in PUBLIC.items() if is_called(value)}


def sections(value):
    _, *parts = re.split(r"^(\w+)\n-{3,}\n", inspect.cleandoc(value.__doc__ or ""), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def documented(value):
    """The names under Parameters, where a line may hold several."""
    lines = re.findall(r"^\S[^:\n]*", sections(value).get("Parameters", ""), re.MULTILINE)
    return sorted(name.strip("* ") for line in lines for name in line.split(","))


def arguments(value):
    """Without `**unknown`, which is there only to refuse a misspelt keyword."""
    found = inspect.signature(value).parameters.values()
    return sorted(p.name for p in found if p.name != "self" and p.annotation != "Never")


def test_functions_methods_and_constructors_are_all_found():
    names = {"HEV", "HEV.fit", "ChoiceData.from_long", "NestedResults.shares", "validate", "plot.shares"}
    assert names | {"kernels.hev_logsums"} <= CALLABLES.keys()


@pytest.mark.parametrize("name", CALLABLES)
def test_arguments_and_result_are_documented(name):
    value = CALLABLES[name]
    assert documented(value) == arguments(value)
    returned = None if inspect.isclass(value) else inspect.signature(value).return_annotation
    assert ("Returns" in sections(value)) == (returned not in (None, "None"))
    assert returned not in ("Any", inspect.Signature.empty)


def test_properties_are_documented():
    assert [name for name, value in PUBLIC.items() if isinstance(value, property) and not value.__doc__] == []

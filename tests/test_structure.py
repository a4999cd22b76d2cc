"""The shape of the package, which docs/architecture.md describes."""

import ast
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import hevfast as hf

PACKAGE = Path(hf.__file__).parent
# A layer imports only those after it.
LAYERS = ["__main__", "cli", "plot", "datasets", "inference", "models", "results", "analysis", "optimize"]
LAYERS += ["likelihood", "spec", "data", "expressions", "kernels", "_native", "_output", "_limits"]
LAYERS += ["_normal", "_errors"]
# What the package's own __init__ holds. Its other names belong to the layers.
AT_THE_ROOT = {"__version__", "_ENVIRONMENT"}
# Public, in spite of their spelling: those of named tuples, and of Dask's frames.
FOREIGN = {"_replace", "_asdict", "_fields", "_make", "_meta"}


def read_modules():
    paths = [*PACKAGE.rglob("*.py"), *PACKAGE.rglob("*.pyi")]
    names = (".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts) for path in paths)
    return {
        name.removesuffix(".__init__"): ast.parse(path.read_text(encoding="utf-8"))
        for name, path in zip(names, paths, strict=True)
    }


MODULES = read_modules()


def imports_of(module, tree, modules):
    """Wherever they stand: in functions, under TYPE_CHECKING, in `import_module`, or through the root."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(("import_module", "__import__")):
            # A name that is filled in at run time may be that of any module which begins so.
            head = next((part.value for part in ast.walk(node.args[0]) if isinstance(part, ast.Constant)), "")
            is_whole = isinstance(node.args[0], ast.Constant)
            names = [
                name for name in modules if name == head or (head and not is_whole and name.startswith(head))
            ]
        else:
            continue
        for name in names:
            if name.partition(".")[0] == "hevfast" and name.removeprefix("hevfast.") not in AT_THE_ROOT:
                target = name if name in modules else name.rpartition(".")[0]
                yield from {target} - {module}


def import_graph(modules):
    return {name: set(imports_of(name, tree, modules)) for name, tree in modules.items() if name != "hevfast"}


def upward_imports(modules):
    def height(name):
        return -1 if name == "hevfast" else LAYERS.index(name.split(".")[1])

    graph = import_graph(modules)
    return [
        f"{name} imports {other}" for name in graph for other in graph[name] if height(other) < height(name)
    ]


def first_cycle(modules):
    try:
        TopologicalSorter(import_graph(modules)).prepare()
    except CycleError as error:
        return error.args[1]
    return None


def private_reaches(tree):
    """The uses of another object's private attribute, unless this module defines it."""
    own = set(FOREIGN)
    for node in ast.walk(tree):
        if isinstance(node, ast.ClassDef):
            for member in node.body:
                targets = [*getattr(member, "targets", []), getattr(member, "target", None)]
                own |= {getattr(member, "name", None), *(getattr(target, "id", None) for target in targets)}
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            own |= {node.attr} if ast.unparse(node.value) == "self" else set()
    return [
        ast.unparse(node)
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and node.attr.startswith("_")
        and not node.attr.endswith("__")
        and node.attr not in own
        and ast.unparse(node.value) not in ("self", "cls", "super()")
    ]


def test_imports_point_one_way():
    assert upward_imports(MODULES) == []
    assert first_cycle(MODULES) is None


@pytest.mark.parametrize(
    "hidden",
    [
        "if TYPE_CHECKING:\n    from hevfast.models._model import Model",
        "def late():\n    from hevfast.models import _model",
        "import_module('hevfast.models._model')",
        "import hevfast\nhevfast.Model",
        "from hevfast import Model",
    ],
)
def test_a_hidden_import_is_seen(hidden):
    assert len(upward_imports(MODULES | {"hevfast.data._table": ast.parse(hidden)})) == 1


def test_a_cycle_within_a_layer_is_seen():
    hidden = ast.parse("def late():\n    from hevfast.data._choice_data import Sample")
    assert "hevfast.data._table" in first_cycle(MODULES | {"hevfast.data._table": hidden})


def test_no_module_reaches_into_anothers_objects():
    assert private_reaches(ast.parse("def f(data):\n    return data._sample")) == ["data._sample"]
    assert {name: found for name, tree in MODULES.items() if (found := private_reaches(tree))} == {}


def test_a_class_name_means_one_thing():
    homes = defaultdict(list)
    for name, tree in MODULES.items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef):
                homes[node.name.lstrip("_")].append(name)
    assert {name: found for name, found in homes.items() if len(found) > 1} == {}


def test_every_public_name_loads_and_is_documented():
    assert [name for name in hf.__all__ if not getattr(hf, name).__doc__] == []


def test_type_checkers_see_the_names_that_load():
    seen = {
        alias.asname: node.module
        for node in ast.walk(MODULES["hevfast"])
        if isinstance(node, ast.ImportFrom) and node.module.startswith("hevfast")
        for alias in node.names
    }
    assert sorted(seen) == sorted(hf.__all__)

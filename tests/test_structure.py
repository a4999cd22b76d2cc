import ast
from pathlib import Path

import hevfast as hf

PACKAGE = Path(hf.__file__).parent
# A layer imports only those after it.
LAYERS = ["cli", "plot", "datasets", "studies", "models", "results", "analysis", "estimation", "likelihood"]
LAYERS += ["spec", "data", "expressions", "kernels", "_native", "_output", "_limits", "_errors"]


def imported_layers(node):
    """Imports for type annotations alone do not count."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    if isinstance(node, ast.ImportFrom):
        names = [f"{node.module}.{alias.name}" for alias in node.names]
    else:
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
    yield from (name.split(".")[1] for name in names if name.startswith("hevfast."))
    for child in ast.iter_child_nodes(node):
        yield from imported_layers(child)


def test_imports_point_one_way():
    upward = [
        f"{path.relative_to(PACKAGE)} imports {other}"
        for path in PACKAGE.rglob("*.py")
        if not (layer := path.relative_to(PACKAGE).parts[0].removesuffix(".py")).startswith("__")
        for other in imported_layers(ast.parse(path.read_text(encoding="utf-8")))
        if other != "__version__" and LAYERS.index(other) < LAYERS.index(layer)
    ]
    assert upward == []


def test_every_public_name_loads_and_is_documented():
    assert [name for name in hf.__all__ if not getattr(hf, name).__doc__] == []

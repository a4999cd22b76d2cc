"""The binding to the compiled kernels. It needs NumPy alone."""

from importlib.util import find_spec

if find_spec("hevfast._native._core") is None:
    raise ImportError(
        f"hevfast's compiled kernels are missing from {__path__[0]}. If that is a source checkout, "
        "build them with `pip install -e .`, or start Python in another folder to use an installed hevfast."
    )

"""A fit as it would look if its kernel were of a kind that was added later."""

from dataclasses import replace

from hevfast._native._types import Kind
from hevfast.likelihood._structure import KernelStructure


def with_unknown_kernel(fit):
    """Changes the fit. No pass can run on it afterwards."""
    inner = fit._fit
    kernel = inner.structure.kernel
    unknown = KernelStructure(kernel.design, replace(kernel.spec, kind=max(Kind) + 100), kernel.scaled)
    inner.structure = inner.structure.with_kernel(unknown)
    return fit

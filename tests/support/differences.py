"""Finite differences."""

import numpy as np


def jacobian(function, x, step=1e-4):
    """Fourth-order central differences in the last axis of `x`, which becomes the result's last axis."""
    x = np.asarray(x, dtype=float)
    steps = np.broadcast_to(step, x.shape[-1:])
    columns = []
    for unit, h in zip(np.eye(x.shape[-1]), steps, strict=True):
        near, far = (np.asarray(function(x + k * h * unit)) - function(x - k * h * unit) for k in (1, 2))
        columns.append((8 * near - far) / (12 * h))
    return np.stack(columns, axis=-1)

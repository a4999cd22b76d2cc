"""Pictures of a model. They need the `plot` extra.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from hevfast.plot._estimates import coefficients, convergence
from hevfast.plot._nests import nest_tree
from hevfast.plot._segments import segment_profiles
from hevfast.plot._shares import elasticities, observed_predicted, shares

__all__ = [
    "coefficients",
    "convergence",
    "elasticities",
    "nest_tree",
    "observed_predicted",
    "segment_profiles",
    "shares",
]

"""The helpers' nests against the generating functions of Koppelman and Wen (2000) and Small (1987)."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from support.differences import jacobian
from support.mixed_twin import random_panel

PANEL = random_panel(np.random.default_rng(0), 8000, 1, "a")
DATA = PANEL.data(panel=None)


def paired(V, lambdas):
    y, pairs = np.exp(V) / 3, zip(combinations(range(4), 2), lambdas, strict=True)
    return sum((y[:, i] ** (1 / lam) + y[:, j] ** (1 / lam)) ** lam for (i, j), lam in pairs)


def ordered(V, lambdas):
    y = np.pad(np.exp(V / lambdas[0]), [(0, 0), (1, 1)])
    return (((y[:, 1:] + y[:, :-1]) / 2) ** lambdas[0]).sum(axis=1)


@pytest.mark.parametrize(
    ("written", "generator", "lambdas"),
    [
        (hf.paired_nests(range(4)), paired, [0.4, 0.9, 0.7, 0.6, 0.8, 1]),
        (hf.paired_nests(range(4), common=True), paired, [0.5] * 6),
        (hf.ordered_nests(range(4)), ordered, [0.5] * 3),
    ],
    ids=["paired", "paired alike", "ordered"],
)
def test_probabilities_and_recovery(written, generator, lambdas):
    nests, fixed, equal = written
    model, names = hf.CrossNestedLogit("a | 0", nests), [name for name in nests if "+" in name]
    truth = fixed | {"a": 1.0} | {f"lambda[{name}]": lam for name, lam in zip(names, lambdas, strict=True)}
    expected = jacobian(lambda V: np.log(generator(V, lambdas)), PANEL.x["a"])
    assert_allclose(model.at(truth).predict(DATA), expected, atol=1e-9)
    fit = model.fit(model.simulate(DATA, truth), fixed=fixed, equal=equal)
    assert fit.converged
    assert fit.df_model == 1 + len(set(lambdas) - {1})
    assert not ((fit.params - fit.params.index.map(truth)).abs() > 4 * fit.bse).any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hf.paired_nests(["a", "b"]), "three alternatives"),
        (lambda: hf.paired_nests([1, "1", 2]), "name of its own"),
        (lambda: hf.paired_nests(range(500)), "fewer alternatives"),
        (lambda: hf.ordered_nests(range(4), 4), "width"),
        (lambda: hf.paired_nests(["a", "b+c", "a+b", "c"]), "one name"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(hf.SpecificationError, match=message):
        call()

"""No argument may crash the interpreter: each call gives a result or one of our errors."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import hevfast as hf
from hevfast import kernels

V = np.array([[0.3, -1.0, 2.0], [1.5, 0.4, 0.2]])
STRUCTURES = {
    "mnl": {},
    "hev": {"theta": [1, 1.4, 0.7]},
    "nested": {"parents": [0, 0, -1, -1], "lambdas": [0.5]},
    "cross_nested": {"nests": [[0, 1], [1, 2]], "lambdas": [0.5, 0.8], "allocations": [0.3, 0.7]},
}
CALLS = {"class_posteriors": {"log_prior": V, "log_likelihood": V}}
for kind, structure in STRUCTURES.items():
    CALLS[f"{kind}_log_probabilities"] = CALLS[f"{kind}_logsums"] = {"V": V, "available": V > 0} | structure
    CALLS[f"{kind}_derivatives"] = CALLS[f"{kind}_logsums"] | {"chosen": [0, 2], "hessian": True}


def frozen(array):
    array.flags.writeable = False
    return array


def misaligned(array):
    copy = np.zeros(array.nbytes + 1, np.uint8)[1:].view(float).reshape(array.shape)
    copy[...] = array
    return copy


def odd_values():
    yield from (
        None,
        "text",
        3,
        -1,
        2**70,
        1.5,
        np.nan,
        {},
        [],
        [[]],
        [[1], [1, 2]],
        [None] * 3,
        object(),
        (1, 2, 3),
    )
    for shape in [
        (),
        (0,),
        (1,),
        (2,),
        (3,),
        (4,),
        (0, 3),
        (2, 0),
        (2, 1),
        (2, 2),
        (2, 3),
        (3, 2),
        (2, 3, 1),
    ]:
        for fill in (0, 1, -1, 5e-324, 1e308, -1e308, np.nan, np.inf, -np.inf):
            yield np.full(shape, float(fill))
        for dtype in (bool, np.int8, np.uint64, np.float32, complex, object, str, ">f8", "M8[s]"):
            yield np.ones(shape, np.int8).astype(dtype)
        yield from (
            np.full(shape, 2**31 + 1),
            frozen(np.ones(shape)),
            misaligned(np.ones(shape)),
            np.ma.ones(shape),
        )


def test_every_function_is_tried():
    assert set(CALLS) == {name for name in kernels.__all__ if name.islower()}


@pytest.mark.parametrize("name", CALLS)
def test_any_argument_gives_a_result_or_a_clear_error(name):
    refused = 0
    for argument in [*(set(CALLS[name]) - {"hessian"}), "out", "threads"]:
        for value in odd_values():
            try:
                getattr(kernels, name)(**CALLS[name] | {argument: value})
            except hf.HevfastError:
                refused += 1
    assert refused > 500


@pytest.mark.parametrize("kind", STRUCTURES)
def test_strides_and_flags_change_nothing(kind):
    function, structure = getattr(kernels, f"{kind}_log_probabilities"), STRUCTURES[kind]
    expected = function(V, **structure)
    for view in (
        np.asfortranarray(V),
        V[::-1].copy()[::-1],
        frozen(V.copy()),
        misaligned(V),
        V.astype(">f8"),
        V.tolist(),
    ):
        assert_array_equal(function(view, **structure), expected)
    assert function(V[:0], **structure).shape == (0, 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"available": [[1, 1, 1], [0, 0, 0]]}, "Case 1 has nothing available"),
        ({"V": V * [1, np.nan, 1]}, r"V\[0, 1\] is nan"),
        ({"out": V}, "overlaps"),
        ({"out": frozen(V.copy())}, "writable"),
        ({"out": np.asfortranarray(V)}, "C-contiguous"),
        ({"out": np.empty((3, 2))}, r"shape \(2, 3\)"),
    ],
)
def test_errors_name_their_cause(arguments, message):
    with pytest.raises(hf.DataError, match=message):
        kernels.mnl_log_probabilities(**{"V": V} | arguments)

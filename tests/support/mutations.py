"""Seeded changes to documents and to bytes, for fuzzing. HEVFAST_FUZZ multiplies the number of rounds."""

import copy
import os

EFFORT = int(os.environ.get("HEVFAST_FUZZ", "1"))
ODD_VALUES = (
    *(True, False, 0, 1, -1, 2, 2**62, 0.5, -1e308, 1e-300),
    *(
        "",
        " ",
        "x",
        "nan",
        "inf",
        "car",
        "cost",
        "(",
        "cost +",
        "a\0b",
        "\n",
        "é" * 300,
        "{alt}",
        "mixed",
        ".",
    ),
    *([], [[]], [1], ["x"], ["car", "car"], [1.5, "inf"], [["cost", "ivt"]], [{}], [True]),
    *({}, {"x": 1}, {"car": {}}, {"car": "cost"}, {"car": ["car"]}, {"type": "mnl"}, {"": {"": []}}),
)


def places(document):
    """Every container and key, but only the first items of a long list."""
    keys = document if isinstance(document, dict) else range(min(len(document), 3))
    for key in keys:
        yield document, key
        if isinstance(document[key], dict | list):
            yield from places(document[key])


def mutated(document, random, more_values=(), more_keys=("x",)):
    """A copy with one value replaced, removed, repeated, added, or taken from elsewhere in the document."""
    document = copy.deepcopy(document)
    found = list(places(document))
    (parent, key), (donor, donor_key) = random.choice(found), random.choice(found)
    odd, action = copy.deepcopy(random.choice([*ODD_VALUES, *more_values])), random.random()
    if action < 0.55:
        parent[key] = odd
    elif action < 0.7:
        parent[key] = copy.deepcopy(donor[donor_key])
    elif action < 0.8:
        del parent[key]
    elif isinstance(parent, list):
        parent.append(copy.deepcopy(parent[key]))
    else:
        parent[random.choice(more_keys)] = odd
    return document


def garbled(content, random):
    """The bytes cut short, or with a stretch lost, repeated or overwritten."""
    start = random.randrange(len(content))
    stop = start + random.choice([1, 1, 2, 30])
    middle = random.choice(
        [b"", content[start:stop] * 2, random.randbytes(stop - start), b"7", b'"', b"[" * 2000]
    )
    return content[:start] + middle + (b"" if random.random() < 0.1 else content[stop:])

"""How often a default fit ends below one that starts at the truth, on random simulated problems.

Usage: python benchmarks/optima.py [classes] [nests] [tastes] [--problems 100] [--first 0]
"""

from __future__ import annotations

import argparse
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import hevfast as hf


class Problem(NamedTuple):
    """Two fits count as alike within `tolerance`, in the log-likelihood."""

    model: Any
    survey: hf.ChoiceData
    truth: dict[str, float]
    tolerance: float = 0.02


def survey(rng: np.random.Generator, people: int, tasks: int, alternatives: int) -> hf.ChoiceData:
    row = np.arange(people * tasks * alternatives)
    frame = pd.DataFrame(rng.normal(size=(len(row), 4)), columns=list("abcd"))
    frame = frame.assign(
        case=row // alternatives, alt=row % alternatives, person=row // (tasks * alternatives)
    )
    frame["age"] = rng.normal(size=people)[frame.person]
    return hf.ChoiceData.from_long(frame, case="case", alt="alt", panel="person" if tasks > 1 else None)


def classes(rng: np.random.Generator) -> Problem:
    """2 to 5 classes in a panel, or 2 to 3 with one choice each."""
    tasks = int(rng.choice([1, 4, 8, 12]))
    count = int(rng.integers(2, 6 if tasks > 1 else 4))
    model = hf.LatentClass(hf.MNL("a + b + c + d | 0"), count, membership="age")
    mean, truth = rng.normal(0, 0.7, 4), {}
    for number in range(1, count + 1):
        tastes = mean + rng.normal(0, 0.9, 4)
        truth |= {f"class{number}.{name}": value for name, value in zip("abcd", tastes, strict=True)}
        if number < count:
            truth |= {f"class{number}.membership.{name}": rng.normal(0, 0.7) for name in ("const", "age")}
    people = int(rng.integers(300, 1500)) * (5 if tasks == 1 else 1)
    return Problem(model, survey(rng, people, tasks, int(rng.integers(3, 5))), truth)


def nests(rng: np.random.Generator) -> Problem:
    """2 or 3 nests in a row, each sharing one alternative with the next."""
    count = int(rng.integers(2, 4))
    ends = np.cumsum([0, *rng.integers(1, 3, count)])
    members = {f"n{k}": list(range(ends[k], ends[k + 1] + 1)) for k in range(count)}
    model = hf.CrossNestedLogit("a + b + c", members, base=0)
    truth = {name: rng.normal(0, 0.6) for name in "abc"}
    truth |= {f"asc[{alt}]": rng.normal(0, 0.4) for alt in range(1, ends[-1] + 1)}
    truth |= {f"lambda[{nest}]": rng.uniform(0.25, 0.9) for nest in members}
    truth |= {f"alpha[{ends[k + 1]},n{k}]": rng.uniform(0.15, 0.85) for k in range(count - 1)}
    return Problem(model, survey(rng, int(rng.integers(1000, 8000)), 1, int(ends[-1]) + 1), truth)


def tastes(rng: np.random.Generator) -> Problem:
    """2 to 4 normal or lognormal coefficients, correlated in half of the problems."""
    names, correlated = "abcd"[: rng.integers(2, 5)], bool(rng.integers(2))
    random = {name: str(rng.choice(["normal", "normal", "lognormal", "-lognormal"])) for name in names}
    model = hf.MixedLogit(hf.MNL("a + b + c + d | 0"), random, correlated=correlated)
    truth = {name: rng.normal(0, 0.6) for name in "abcd"}
    for position, name in enumerate(names):
        truth[f"chol[{name},{name}]" if correlated else f"sd[{name}]"] = rng.uniform(0.1, 1)
        truth |= {f"chol[{name},{other}]": rng.normal(0, 0.4) for other in names[: position * correlated]}
    # Each fit has a simulation error of up to 0.2.
    return Problem(
        model, survey(rng, int(rng.integers(200, 800)), int(rng.choice([3, 6, 12])), 3), truth, 0.5
    )


FAMILIES = {"classes": classes, "nests": nests, "tastes": tastes}


def report(family: str, seeds: range) -> None:
    rows = {}
    for seed in seeds:
        model, blank, truth, tolerance = FAMILIES[family](np.random.default_rng(seed))
        data = model.simulate(blank, truth, seed=seed)
        default, informed = model.fit(data), model.fit(data, start=truth)
        gap = default.llf - informed.llf
        rows[seed] = {
            "gap": gap,
            "below": gap < -tolerance,
            "above": gap > tolerance,
            "converged": default.converged,
            "converged from the truth": informed.converged,
            "warned": bool(default.warnings),
            "passes": default.history.passes.iloc[-1],
        }
    table = pd.DataFrame.from_dict(rows, orient="index")
    counts = table.drop(columns=["gap", "passes"]).sum().to_dict()
    print(f"{family}: of {len(table)}, {counts}; median passes {table.passes.median():.0f}")
    if table.below.any():
        print(table[table.below].drop(columns=["below", "above"]).to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=list(FAMILIES))
    parser.add_argument("--problems", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="the first problem's seed")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.families:
        report(name, range(arguments.first, arguments.first + arguments.problems))

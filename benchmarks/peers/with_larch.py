"""Larch, by SLSQP on its JAX engine in single precision, and with BHHH errors: its quickest settings.

Its Numba engine takes longer by BHHH or SLSQP, and L-BFGS-B and TNC stop far from the optimum.
"""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import larch
import numpy as np
import pandas as pd
from larch import P, X
from stopwatch import serve

SURVEY = json.loads(Path("survey.json").read_text())
CODES = {mode: code for code, mode in SURVEY["modes"]}
# JAX compiles each model together with its data, so later runs search with the first run's model.
COMPILED: dict[str, larch.Model] = {}


def from_long(frame: pd.DataFrame, terms: set[str]) -> tuple[dict[str, Any], np.ndarray, np.ndarray]:
    """Each term's values by case or by case and mode, the choices, and the modes on offer."""
    case, mode = pd.factorize(frame["case"])[0], frame["alt"].to_numpy() - 1
    columns = {name: column.to_numpy() for name, column in frame.items()}

    def spread(values: Any) -> np.ndarray:
        table = np.zeros((case[-1] + 1, len(CODES)))
        table[case, mode] = values
        return table

    firsts, values = np.flatnonzero(np.diff(case, prepend=-1)), {}
    for term in terms:
        column = eval(term, {}, columns)
        values[term] = column[firsts] if (column[firsts][case] == column).all() else spread(column)
    return values, spread(columns["choice"]), spread(1)


def from_wide(frame: pd.DataFrame, terms: set[str]) -> tuple[dict[str, Any], np.ndarray, np.ndarray]:
    chosen = frame["choice"].to_numpy()[:, None] == list(CODES.values())
    offered = frame[[f"has_{mode}" for mode in CODES]].to_numpy()
    return {term: frame[term].to_numpy() for term in terms}, chosen, offered


def build(frame: pd.DataFrame, engine: str) -> larch.Model:
    terms = {term for own in SURVEY["utility"].values() for term in own.values() if term != 1}
    values, chosen, offered = (from_long if "alt" in frame else from_wide)(frame, terms)
    names = {term: f"v{k}" for k, term in enumerate(sorted(terms))}
    by_case = {names[term]: column for term, column in values.items() if column.ndim == 1}
    by_mode: dict[str, np.ndarray] = {}
    sums: dict[int, list[Any]] = {code: [] for code in CODES.values()}
    for position, (mode, code) in enumerate(CODES.items()):
        for name, term in SURVEY["utility"][mode].items():
            if term == 1 or names[term] in by_case:
                sums[code].append(P(name) * X(names.get(term, "1")))
            else:
                by_mode.setdefault(name, np.zeros(chosen.shape))[:, position] = values[term][:, position]
    tables = by_mode | {"chosen": chosen.astype(float), "offered": offered.astype(np.int8)}
    dataset = larch.Dataset(
        {name: ("case", column) for name, column in by_case.items()}
        | {name: (("case", "mode"), table) for name, table in tables.items()},
        coords={"case": np.arange(len(chosen)), "mode": list(CODES.values())},
    )
    dataset.dc.CASEID, dataset.dc.ALTID = "case", "mode"
    model = larch.Model(dataset, compute_engine=engine)
    model.choice_ca_var, model.availability_ca_var = "chosen", "offered"
    if by_mode:
        model.utility_ca = sum(P(name) * X(name) for name in by_mode)
    model.utility_co = {code: sum(own) for code, own in sums.items() if own}
    nodes = dict(CODES)
    # Inner nests are listed after the nest that holds them.
    for nest, members in reversed(SURVEY["nests"].items()):
        children = [nodes[member] for member in members]
        nodes[nest] = model.graph.new_node(parameter=f"logsum_{nest}", children=children, name=nest)
    # Without finite bounds, SLSQP's first steps overflow.
    model.set_cap(10)
    return model


def estimate(frame: pd.DataFrame, name: str) -> tuple[float, Any]:
    if name not in COMPILED:
        COMPILED[name] = build(frame, "jax")
    # Each run still prepares its own data. Numba gives the scores, and the likelihood in double precision.
    model, searcher = build(frame, "numba"), COMPILED[name]
    searcher.pvals = model.pvals
    model.pvals = searcher.maximize_loglike(method="slsqp", quiet=True, options={"maxiter": 1000}).x
    scores = model.d_loglike_casewise()
    return model.loglike(), np.linalg.inv(scores.T @ scores).diagonal() ** 0.5


if __name__ == "__main__":
    serve(estimate)

"""Mixed logit in plain NumPy, and simulated panels to try it on."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logsumexp, softmax

import hevfast as hf
from support import cross_nested_twin, hev_twin
from support.logit_twin import mnl_log_probabilities
from support.nested_twin import nested_log_probabilities

LAWS = {"normal": stats.norm(), "uniform": stats.uniform(-1, 2), "triangular": stats.triang(0.5, -1, 2)}


@dataclass
class Panel:
    """Tasks in rows. `x` maps each column to (tasks, alternatives)."""

    person: np.ndarray
    x: dict
    available: np.ndarray
    chosen: np.ndarray
    by_task: dict

    def frame(self):
        n_tasks, n_alternatives = self.available.shape
        columns = {"case": np.arange(n_tasks), "person": self.person, **self.by_task}
        columns = {name: np.repeat(values, n_alternatives) for name, values in columns.items()}
        columns["alt"] = np.tile(np.arange(n_alternatives), n_tasks)
        columns["choice"] = (self.chosen[:, None] == np.arange(n_alternatives)).ravel()
        columns |= {name: values.ravel() for name, values in self.x.items()}
        return pd.DataFrame(columns)[self.available.ravel()]

    def data(self, panel="person", **roles):
        return long_data(self.frame(), panel=panel, **roles)


def long_data(frame, **roles):
    return hf.ChoiceData.from_long(frame, case="case", alt="alt", choice="choice", **roles)


def random_panel(rng, n_people, n_tasks, columns="abc", n_alternatives=4, ragged=False):
    """Random choices. A ragged panel is unbalanced and shuffled, and some choice sets are short."""
    sizes = rng.integers(1, 2 * n_tasks, n_people) if ragged else np.full(n_people, n_tasks)
    person = np.repeat(np.arange(n_people), sizes)
    person = rng.permutation(person) if ragged else person
    shape = (len(person), n_alternatives)
    chosen = rng.integers(n_alternatives, size=len(person))
    available = rng.random(shape) < (0.7 if ragged else 1)
    available[np.arange(len(person)), chosen] = True
    by_task = {
        "group": rng.integers(3, size=len(person)),
        "weight": rng.uniform(0.5, 2, n_people)[person],
        "repeats": rng.integers(4, size=len(person)),
    }
    return Panel(person, {name: rng.standard_normal(shape) for name in columns}, available, chosen, by_task)


def coefficients(params, random, z):
    """By name: (people, draws), from standard draws z, (people, draws, keys of `random`)."""
    values = {name: np.full(z.shape[:2], value) for name, value in params.items()}
    for row, (name, law) in enumerate(random.items()):
        value = params.get(name, 0) + params.get(f"sd[{name}]", 0) * z[..., row]
        for column, other in enumerate(random):
            value = value + params.get(f"chol[{name},{other}]", 0) * z[..., column]
        size = np.exp(value) if "log" in law else np.maximum(value, 0) if "censored" in law else value
        values[name] = -size if law.startswith("-") else size
    return values


def utilities(panel, params, random, z):
    """(tasks, draws, alternatives)."""
    beta = coefficients(params, random, z)
    V = sum(beta[name][panel.person, :, None] * x[:, None] for name, x in panel.x.items() if name in beta)
    V = V + [params.get(f"asc[{j}]", 0) for j in range(V.shape[2])]
    scales = np.array([params.get(f"scale[{group}]", 1) for group in range(3)])
    return V * scales[panel.by_task["group"], None, None]


def kernel_twin(params):
    if "theta[1]" in params:
        theta = np.array([params.get(f"theta[{j}]", 1) for j in range(4)])
        return lambda V, available: hev_twin.log_probabilities(V, theta, available)
    if "lambda[m]" in params:
        share, lambdas = params["alpha[1,m]"], [params["lambda[m]"], params["lambda[n]"]]
        matrix = cross_nested_twin.as_matrix(4, [[0, 1], [1, 2]], lambdas, [share, 1 - share])
        return lambda V, available: cross_nested_twin.log_probabilities(V, *matrix, available)
    if "lambda[n]" in params:
        return lambda V, available: nested_log_probabilities(
            V, [0, 0, -1, -1, -1], [params["lambda[n]"]], available
        )
    return mnl_log_probabilities


def log_probabilities(panel, params, random, z, kernel=mnl_log_probabilities):
    V = utilities(panel, params, random, z)
    available = np.broadcast_to(panel.available[:, None], V.shape)
    return kernel(V.reshape(-1, V.shape[2]), available.reshape(-1, V.shape[2])).reshape(V.shape)


def by_draw(panel, log_p, repeats=1):
    """Each person's log-likelihood at each draw."""
    totals = np.zeros((panel.person.max() + 1, log_p.shape[1]))
    np.add.at(totals, panel.person, (log_p[np.arange(len(log_p)), :, panel.chosen].T * repeats).T)
    return totals


def by_person(panel, log_p, repeats=1):
    return logsumexp(by_draw(panel, log_p, repeats), axis=1) - np.log(log_p.shape[1])


def posterior(panel, log_p, repeats=1):
    return softmax(by_draw(panel, log_p, repeats), axis=1)


def on_grid(panel, params, random, points, kernel=mnl_log_probabilities):
    """The trapezoid rule in normal variables: standard draws, log probabilities, and people's log joint densities."""
    axes = np.meshgrid(*[np.linspace(-6.5, 6.5, points)] * len(random))
    normal = np.stack([axis.ravel() for axis in axes], axis=-1)
    laws = [LAWS.get(law, LAWS["normal"]) for law in random.values()]
    z = np.stack(
        [law.ppf(stats.norm.cdf(column)) for law, column in zip(laws, normal.T, strict=True)], axis=-1
    )
    z, prior = np.tile(z, (panel.person.max() + 1, 1, 1)), -(normal**2).sum(axis=1) / 2
    log_p = log_probabilities(panel, params, random, z, kernel)
    return z, log_p, by_draw(panel, log_p) + prior - logsumexp(prior)


def _mix(bits):
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> np.uint64(31)


def generated_draws(sequence, points, key, n_draws, laws):
    """The standard draws that the kernel makes from points, (draws, dimensions), and each person's key."""
    steps = np.arange(1, max(n_draws, len(laws)) + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    shift = _mix(_mix(key)[:, None] + steps[: len(laws)])[:, None]
    if sequence == "random":
        bits = _mix(shift + steps[:n_draws, None])
    else:
        digits = np.rint(points * 2**52).astype(np.uint64)
        bits = digits ^ shift if sequence == "sobol" else digits + shift
    uniform = (bits % np.uint64(2**52) + 0.5) / 2**52
    return np.stack([LAWS[law].ppf(uniform[..., d]) for d, law in enumerate(laws)], axis=-1)

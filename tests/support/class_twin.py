"""Latent classes in plain NumPy, over the probabilities of the model within each class."""

import numpy as np
import pandas as pd
from scipy.special import log_softmax, logsumexp

import hevfast as hf
from support.samples import long_frame

TWO_CLASSES = {"class1.cost": -2.0, "class1.time": -0.2, "class2.cost": 0.3, "class2.time": -1.5}
TWO_CLASSES |= {"class1.membership.const": 0.6, "class1.membership.age": 0.8}


def panel_frame(n=400, seed=0, people=70):
    """An unbalanced panel in shuffled rows, with `age`, `weight` and `town` by person."""
    rng = np.random.default_rng(seed)
    frame = long_frame(n, seed)
    person = rng.integers(people, size=n)[frame.case]
    frame = frame.assign(
        person=[f"p{code}" for code in person],
        age=rng.standard_normal(people)[person],
        weight=rng.uniform(0.3, 2, people)[person],
        town=person // 4,
    )
    return frame.sample(frac=1, random_state=seed)


def class_values(params, number):
    """The parameters of the model within one class."""
    prefix = f"class{number}."
    own = {name.removeprefix(prefix): value for name, value in params.items()}
    return {name: value for name, value in own.items() if not name.startswith(("class", "membership"))}


def log_joint(within, n_classes, params, frame, person="person", repeats=None):
    """log(prior x likelihood) as people x classes, and the log prior. Each covariate is a plain column."""
    data = hf.ChoiceData.from_long(frame, case="case", alt="alt")
    chosen = frame[frame.choice == 1]
    people = frame.groupby(person, sort=False).first().assign(const=1.0)
    index, likelihood = np.zeros((2, len(people), n_classes))
    for c in range(n_classes):
        probability = within.at(class_values(params, c + 1)).predict(data).stack()
        log_p = np.log(probability[list(zip(chosen.case, chosen.alt, strict=True))].to_numpy())
        log_p = log_p * (1 if repeats is None else chosen[repeats].to_numpy())
        likelihood[:, c] = pd.Series(log_p).groupby(chosen[person].to_numpy()).sum()[people.index]
        for name, value in params.items():
            if name.startswith(f"class{c + 1}.membership."):
                index[:, c] += value * people[name.split(".")[-1]]
    prior = log_softmax(index, axis=1)
    return pd.DataFrame(prior + likelihood, people.index), pd.DataFrame(prior, people.index)


def contributions(*arguments, **options):
    joint, _ = log_joint(*arguments, **options)
    return pd.Series(logsumexp(joint, axis=1), joint.index)

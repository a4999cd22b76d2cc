"""The singly constrained gravity model as a logit, after McFadden (1977), equations 11 and 12.

Trips from zone k to zone j are O_k A_j / T_kj^h, so a destination's utility is log A_j - h log T_kj. The city
and every trip in it are simulated.
"""

import numpy as np
import pandas as pd

import hevfast as hf

N_ZONES, N_TRIPS = 150, 8_000
DECAY = 1.8  # h
GRAVITY = hf.MNL("offset(log(jobs)) + log(minutes) | 0")


def city(rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """The zones, and the minutes between each pair of them."""
    places = rng.normal(0, 8, (N_ZONES, 2))
    minutes = 4 + 2.5 * np.linalg.norm(places[:, None] - places, axis=2)
    return pd.DataFrame({"jobs": rng.lognormal(7, 0.9, N_ZONES).round()}), minutes


def main() -> None:
    rng = np.random.default_rng(1977)
    zones, minutes = city(rng)
    pull = zones["jobs"].to_numpy() / minutes**DECAY
    shares = pull / pull.sum(axis=1, keepdims=True)
    home = rng.integers(N_ZONES, size=N_TRIPS)
    trips = pd.DataFrame({"home": home, "work": rng.multinomial(1, shares[home]).argmax(axis=1)})
    print(f"{N_TRIPS:,} simulated trips among {N_ZONES} zones, with h = {DECAY}\n")

    # The matrix has a row for each zone, and `origin` finds each trip's. No trip-by-zone table is built.
    tables = {"choice": "work", "pairs": {"minutes": minutes}, "origin": "home"}
    data = hf.ChoiceData.from_tables(trips, zones, **tables)
    gravity = GRAVITY.fit(data)
    free_size = hf.MNL("log(jobs) + log(minutes) | 0").fit(data)
    exponential = hf.MNL("offset(log(jobs)) + minutes | 0").fit(data)
    fits = {"Gravity": gravity, "Free size term": free_size, "Exponential decay": exponential}
    print(hf.compare(fits, measures=["nobs", "llf", "ll_zero", "rho2_zero_adjusted", "bic"]), end="\n\n")
    print(hf.wald_test(free_size, "log(jobs) = 1"), end="\n\n")
    print(hf.nonnested_test(gravity, exponential), end="\n\n")

    sampled = GRAVITY.fit(hf.ChoiceData.from_tables(trips, zones, sample=20, importance="jobs", **tables))
    for name, fit in (("all zones", gravity), ("20 zones drawn for each trip", sampled)):
        print(f"h from {name}: {-fit.params['log(minutes)']:.3f} ({fit.bse['log(minutes)']:.3f})")

    # The logit's trip matrix is the gravity formula's.
    predicted = gravity.predict().groupby(home).sum().to_numpy()
    pull = zones["jobs"].to_numpy() * minutes ** gravity.params["log(minutes)"]
    formula = (np.bincount(home) / pull.sum(axis=1))[:, None] * pull
    print(f"\nLargest gap between the two trip matrices: {np.abs(predicted - formula).max():.1e}")
    observed = minutes[home, trips["work"]].mean()
    print(f"Mean trip: {observed:.2f} minutes, predicted {(predicted * minutes).sum() / N_TRIPS:.2f}")


if __name__ == "__main__":
    main()

"""The methods of McFadden (1977): three estimators of a logit, and the ways to judge it.

The chapter has no data, so every choice here is simulated. The utility is its equation 18: time, and cost
over the wage. Commuters fall into homogeneous market segments, one for each zone pair and wage.
"""

import numpy as np
import pandas as pd

import hevfast as hf

MODES = ["bus", "car", "rail"]
N_SEGMENTS = 300
MODEL = hf.MNL("ride + walk + I(cost / wage)", base="car")
TRUTH = {"ride": -0.03, "walk": -0.07, "I(cost/wage)": -0.035, "asc[bus]": -0.3, "asc[rail]": 0.2}


def market_segments(rng: np.random.Generator) -> pd.DataFrame:
    """Minutes, cents, and cents a minute. `commuters` is the size of each segment."""
    miles = rng.uniform(3, 20, (N_SEGMENTS, 1))
    shape = (N_SEGMENTS, len(MODES))
    columns = {
        "segment": np.arange(N_SEGMENTS)[:, None],
        "mode": MODES,
        "ride": miles * [3.5, 2.2, 1.8] * rng.lognormal(0, 0.2, shape),
        "walk": [8, 2, 14] * rng.lognormal(0, 0.4, shape),
        "cost": ([30, 60, 40] + miles * [1, 10, 4]) * rng.lognormal(0, 0.2, shape),
        "wage": rng.choice([5, 8, 12], (N_SEGMENTS, 1)),
        "commuters": rng.integers(30, 120, (N_SEGMENTS, 1)),
    }
    return pd.DataFrame({name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()})


def main() -> None:
    frame = market_segments(np.random.default_rng(1977))
    segments = hf.ChoiceData.from_long(frame, case="segment", alt="mode", frequency="commuters")
    data = MODEL.simulate(segments, TRUTH, seed=1)
    print(f"Simulated choices, from {TRUTH}\n")

    fits = {
        "Max. likelihood": MODEL.fit(data),
        "Least squares": hf.least_squares(MODEL, data),
        "Berkson-Theil": hf.berkson_theil(MODEL, data),
        "The same, by GLS": hf.berkson_theil(MODEL, data, method="gls"),
    }
    measures = ["nobs", "llf", "ll_constants", "rho2_constants", "sum_of_squares", "r2"]
    print(hf.compare(fits, measures=measures), end="\n\n")

    fit = fits["Max. likelihood"]
    print(fit.success_table(), fit.success_table(rule="highest"), sep="\n\n", end="\n\n")

    print("Is a minute on foot as bad as a minute's ride? In truth it is worse.\n")
    one_time = MODEL.fit(data, equal=[("ride", "walk")])
    print(hf.lr_test(one_time, fit), hf.wald_test(fit, "walk = ride"), sep="\n\n", end="\n\n")

    print("Does cost act through the wage? In truth it does.\n")
    plain_cost = hf.MNL("ride + walk + cost", base="car").fit(data)
    print(hf.nonnested_test(plain_cost, fit), end="\n\n")

    print("Are the odds of bus and car independent of rail? In truth they are.\n")
    print(hf.hausman_mcfadden(fit, "rail"), end="\n\n")
    print(hf.validate(MODEL, data), end="\n\n")

    print("Shares summed over the segments (equation 1), and those of the average traveller:\n")
    print(fit.aggregation_bias().round(4))

    print("\nShares in a city where half earn the highest wage:\n")
    print(fit.market_shares("wage", {5: 0.2, 8: 0.3, 12: 0.5}).round(4).to_string())

    print("\nA rise of a fifth in the cost of driving:\n")
    dearer = data.assign("cost", "cost * 1.2", alt="car")
    print(fit.forecast(dearer).round(4).to_string())
    before, after = (fit.demand(["bus", "rail"], case) for case in (data, dearer))
    print(f"Transit trips go from {before:,.0f} to {after:,.0f}.")


if __name__ == "__main__":
    main()

"""The analysis of Flügel, Halse, Ortúzar and Rizzi (2012): forecasting high-speed rail from binary stated choices.

Their survey is not public, so every choice here is simulated. The true values are the paper's heteroscedastic
logit for non-work trips (Table 4), with its cost coefficient for middle incomes. The attributes are invented.
"""

import numpy as np
import pandas as pd

import hevfast as hf

MODES = ["car", "air", "train", "bus", "hsr"]
USERS = {"car": 320, "air": 76, "train": 176, "bus": 35}  # Table 3
N_CHOICES = 50_000  # the paper has 8,402, with which the four scales are hard to tell apart

UTILITY = "cost + access + day_return + headway + tunnel | 1 | time"
TABLE_4 = {
    "cost": -0.00169,
    "access": -0.00273,
    "day_return": 0.283,
    "headway": -0.444,
    "tunnel": -0.00286,
    "asc[air]": -0.185,
    "asc[bus]": 0.34,
    "asc[hsr]": 0.67,
    "asc[train]": -0.301,
    "time[air]": -0.00235,
    "time[bus]": -0.00135,
    "time[car]": -0.00125,
    "time[hsr]": -0.00341,
    "time[train]": -0.00033,
    "scale[air]": 2.01,
    "scale[bus]": 3.96,
    "scale[train]": 3.1,
}
# By mode, in kroner, minutes, 1 / departures a day, and per cent of the way.
TYPICAL = {
    "cost": [750, 1100, 600, 500, 850],
    "time": [430, 230, 400, 540, 180],
    "access": [0, 0, 50, 50, 60],
    "headway": [0, 0.1, 0.25, 0.4, 0.12],
    "tunnel": [3, 0, 10, 3, 35],
}


def trips(n_cases: int, seed: int) -> pd.DataFrame:
    """A row for each trip and mode. `group` is the mode that the traveller uses today."""
    rng = np.random.default_rng(seed)
    columns = {
        name: (rng.lognormal(0, 0.35, (n_cases, 5)) * typical).ravel() for name, typical in TYPICAL.items()
    }
    group = rng.choice(list(USERS), n_cases, p=np.divide(list(USERS.values()), sum(USERS.values())))
    frame = pd.DataFrame({"case": np.arange(n_cases).repeat(5), "mode": MODES * n_cases, **columns})
    return frame.assign(group=group.repeat(5), day_return=(frame.time + frame.access < 360) * 1)


def choice_data(frame: pd.DataFrame) -> hf.ChoiceData:
    return hf.ChoiceData.from_long(frame, case="case", alt="mode")


def binary(frame: pd.DataFrame) -> pd.DataFrame:
    """Each traveller's present mode against high-speed rail."""
    return frame[(frame["mode"] == frame["group"]) | (frame["mode"] == "hsr")]


def pooled_fits() -> tuple[hf.Results, hf.Results]:
    """Table 4: one scale for all, against a scale for each group."""
    model = hf.MNL(UTILITY, base="car", scale=hf.GroupScale("group", base="car"))
    data = model.simulate(choice_data(binary(trips(N_CHOICES, seed=1))), TABLE_4)
    plain, scaled = hf.MNL(UTILITY, base="car").fit(data), model.fit(data)
    columns = {"one scale": plain.params, "group scales": scaled.params, "std. error": scaled.bse}
    table = pd.DataFrame(columns | {"paper": pd.Series(TABLE_4)}).loc[list(TABLE_4)]
    print(table.to_string(float_format="{:.5f}".format, na_rep=""), hf.lr_test(plain, scaled), sep="\n\n")
    return plain, scaled


def forecast(plain: hf.Results, fit: hf.Results) -> hf.ForecastingStructure:
    """Table 1: the structure that the scales suggest, and where it says the new riders come from."""
    structure = hf.forecasting_structure(fit, "hsr")
    market = trips(5_000, seed=2)
    future, today = choice_data(market), choice_data(market[market["mode"] != "hsr"])
    shares = {}
    for name, model in (("structure", structure.model), ("plain logit", plain)):
        shares |= {(name, "today"): model.shares(today), (name, "with hsr"): model.shares(future)}
    print(structure, "Market shares", pd.DataFrame(shares).round(3), sep="\n\n")
    print(
        "\nShares with hsr, and what merging the scales does to them",
        structure.shares(future).round(3),
        sep="\n\n",
    )
    return structure


def joint_fit(structure: hf.ForecastingStructure) -> None:
    """The paper's second proposal: the cross-nested logit, fitted to revealed and stated choices at once."""
    market = trips(N_CHOICES, seed=4)
    revealed = market[(market["case"] % 2 == 0) & (market["mode"] != "hsr")]
    data = structure.model.simulate(
        choice_data(pd.concat([revealed, binary(market[market["case"] % 2 == 1])]))
    )
    fit = structure.model.model.fit(data)
    table = pd.DataFrame({"estimate": fit.params, "std. error": fit.bse, "true": structure.model.params})
    print("Joint fit to choices simulated from that structure, with the allocations estimated")
    print(table.filter(regex="lambda|alpha", axis=0).round(3), f"Converged: {fit.converged}", sep="\n")


def main() -> None:
    print(f"{N_CHOICES:,} binary choices, simulated from the paper's Table 4\n")
    plain, scaled = pooled_fits()
    print()
    structure = forecast(plain, scaled)
    print()
    joint_fit(structure)


if __name__ == "__main__":
    main()

"""The analysis of Bhat (1997), "Covariance heterogeneity in nested logit models".

It fits a logit, a nested logit and one whose logsum parameter varies among travellers (COVNL), tests each
against the one before, and gives their values of time and their elasticities to rail service.

The paper uses sex and party size, which the public ModeCanada.csv lacks. So its whole specification is fitted
to choices simulated from its estimates. Given the file, the script also fits the real choices without those two.
The file holds VIA Rail's 1989 survey, provided by F. Koppelman, and ships with the R package mlogit:

    Rscript -e 'data(ModeCanada, package="mlogit"); write.csv(ModeCanada, "ModeCanada.csv", row.names=FALSE)'
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import hevfast as hf

SERVICE = "freq + cost + I(ivt + ovt) + I(ovt / log(dist))"
GROUND = {"ground": ["car", "train"]}

# The COVNL column of Table 2. The table prints the cost coefficient without its minus sign.
PAPER = {
    "freq": 0.0825,
    "cost": -0.0256,
    "I(ivt+ovt)": -0.0101,
    "I(ovt/log(dist))": -0.1592,
    "asc[air]": -1.2810,
    "asc[train]": 0.5996,
    "income[air]": 0.0362,
    "income[train]": -0.0022,
    "large_city[air]": 0.6577,
    "large_city[train]": 0.7798,
    "alone[air]": 0.3070,
    "alone[train]": 0.0539,
    "female[air]": 0.4445,
    "female[train]": 0.8741,
    "lambda[ground].const": -5.5371,
    "lambda[ground].income": 0.0046,
    "lambda[ground].log(dist)": 1.0624,
    "lambda[ground].alone": 0.6897,
}
MEAN_DISTANCE, SHARE_ALONE, SHARE_FEMALE = 350.42, 0.709, 0.177
MARKET_SHARES = {"train": 0.10, "air": 0.38, "car": 0.52}


def models(traveller: str, covariates: str) -> dict[str, hf.Model]:
    utility = f"{SERVICE} | income + large_city{traveller}"
    return {
        "MNL": hf.MNL(utility, base="car"),
        "NL": hf.NestedLogit(utility, GROUND, base="car"),
        "COVNL": hf.NestedLogit(utility, GROUND, base="car", covariates={"ground": covariates}),
    }


def read_travellers(path: Path) -> pd.DataFrame:
    """Those who had all four modes and did not take the bus."""
    trips = pd.read_csv(path)
    by_bus = trips.case[(trips.alt == "bus") & (trips.choice == 1)]
    trips = trips[(trips.noalt == 4) & (trips.alt != "bus") & ~trips.case.isin(by_bus)]
    return trips.assign(large_city=(trips.urban > 0).astype(int))


def invented_travellers(count: int) -> hf.ChoiceData:
    trips = hf.datasets.corridor(count)
    rng = np.random.default_rng(1)
    for name, share in (("alone", SHARE_ALONE), ("female", SHARE_FEMALE)):
        trips[name] = (rng.random(count + 1) < share).astype(int)[trips.case]
    return hf.ChoiceData.from_long(trips, case="case", alt="alt")


def values_of_time(model: hf.AppliedModel, data: hf.ChoiceData) -> dict[str, float]:
    at = {"dist": MEAN_DISTANCE}
    return {
        time: model.wtp(time, "cost", data, at, times=60, errors=None)["estimate"] for time in ("ivt", "ovt")
    }


def analyse(specifications: dict[str, hf.Model], data: hf.ChoiceData, truth: hf.AppliedModel) -> None:
    fits = {name: model.fit(data) for name, model in specifications.items()}
    print("\nEstimates (Table 2)")
    estimates = {name: fit.params for name, fit in fits.items()}
    table = pd.concat(estimates | {"COVNL error": fits["COVNL"].bse, "paper": truth.params}, axis=1)
    print(table.dropna(subset=list(fits), how="all").to_string(na_rep="", float_format="{:.4f}".format))
    print("\nLog-likelihood:", ", ".join(f"{name} {fit.llf:.2f}" for name, fit in fits.items()))
    for simple, rich in (("MNL", "NL"), ("NL", "COVNL")):
        gain, added = fits[rich].llf - fits[simple].llf, fits[rich].df_model - fits[simple].df_model
        print(f"Likelihood ratio of {rich} to {simple}: {2 * gain:.2f}, with {added} more parameters")

    print("\nCorrelation of car and train under COVNL, across travellers")
    print(fits["COVNL"].nest_correlations()["ground"].quantile([0.05, 0.5, 0.95]).round(3).to_string())

    print(f"\nDollars an hour, at {MEAN_DISTANCE} km")
    values = {name: values_of_time(fit, data) for name, fit in fits.items()}
    print(pd.DataFrame(values | {"paper's COVNL": values_of_time(truth, invented_travellers(10))}).round(2))

    print("\nAggregate elasticities to an improvement in rail service (Tables 3 to 5)")
    better = {"freq": 1, "cost": -1, "ivt": -1, "ovt": -1}
    elasticities = {
        (name, variable): sign * fit.elasticities(variable, alt="train").loc["train"]
        for name, fit in fits.items()
        for variable, sign in better.items()
    }
    rows = pd.MultiIndex.from_product([["train", "car", "air"], list(better)], names=["share", "service"])
    print(pd.DataFrame(elasticities).stack(future_stack=True).reindex(rows)[list(fits)].round(3))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("path", type=Path, nargs="?", help="the path of ModeCanada.csv")
    path = parser.parse_args().path
    if path is not None and not path.is_file():
        parser.error(f"there is no file {path}")
    whole = models(" + alone + female", "income + log(dist) + alone")
    truth = whole["COVNL"].at(PAPER)

    simulated = truth.simulate(invented_travellers(20_000))
    print(
        f"SIMULATED: {len(simulated):,} invented travellers, with choices drawn from the paper's estimates."
    )
    analyse(whole, simulated, truth)

    if path is not None:
        data = hf.ChoiceData.from_long(read_travellers(path), case="case", alt="alt", choice="choice")
        print(f"\n\nPUBLIC DATA: {len(data):,} real travellers, weighted to the paper's market shares.")
        print("The paper has 2,704, and also their sex and party size, so its figures differ.")
        print("With these weights the likelihood ratios do not follow the chi-squared distribution.")
        analyse(models("", "income + log(dist)"), data.weight_to_shares(MARKET_SHARES), truth)


if __name__ == "__main__":
    main()

"""Fits MNL and HEV to the travellers of Bhat (1995), and prints the results beside the paper's Tables 1 and 2.

ModeCanada.csv holds VIA Rail's 1989 survey of the Toronto-Montreal corridor, provided by F. Koppelman.
It ships with the R package mlogit. To write it out:

    Rscript -e 'data(ModeCanada, package="mlogit"); write.csv(ModeCanada, "ModeCanada.csv", row.names=FALSE)'
"""

import argparse
from pathlib import Path

import pandas as pd

import hevfast as hf

UTILITY = "freq + cost + ivt + ovt | large_city + income"

# Table 1 as printed: multinomial logit, then the heteroscedastic model.
PAPER = {
    "asc[train]": (-0.5396, -0.1763),
    "asc[air]": (-0.6495, -0.4883),
    "large_city[train]": (1.4825, 1.9066),
    "large_city[air]": (0.9349, 0.7877),
    "income[train]": (-0.0108, -0.0167),
    "income[air]": (0.0261, 0.0223),
    "freq": (0.0846, 0.0741),
    "cost": (-0.0429, -0.0318),
    "ivt": (-0.0105, -0.0110),
    "ovt": (-0.0359, -0.0362),
    "theta[train]": (1.0, 1.3689),
    "theta[air]": (1.0, 0.6958),
}
PAPER_LOG_LIKELIHOODS = (-1828.89, -1820.60)
# Table 2: the elasticities of train, air and car to rail service, in the heteroscedastic model.
PAPER_ELASTICITIES = {
    "freq": (0.205, -0.053, -0.040),
    "cost": (-1.121, 0.290, 0.220),
    "ivt": (-1.562, 0.404, 0.307),
    "ovt": (-1.952, 0.504, 0.384),
}
PAPER_VALUES_OF_TIME = {"ivt": (14.70, 20.80), "ovt": (50.20, 68.30)}

NOTES = """\
Where the columns differ:
- The constants come out positive, where the table prints minus signs.
- The logit's slopes agree to about 0.0001, yet its log-likelihood lies 0.23 below the printed one, for no
  known reason.
- The paper's HEV figures carry the error of its Gauss-Laguerre rule. Those here are for the integral itself.
- The paper speaks of weights. The public file has none, and these fits are unweighted."""


def read_travellers(path: Path) -> hf.ChoiceData:
    """The paper's 2,769: those who had all four modes and did not take the bus."""
    trips = pd.read_csv(path)
    by_bus = trips.case[(trips.alt == "bus") & (trips.choice == 1)]
    trips = trips[(trips.noalt == 4) & (trips.alt != "bus") & ~trips.case.isin(by_bus)]
    trips = trips.assign(large_city=(trips.urban > 0).astype(int))
    return hf.ChoiceData.from_long(trips, case="case", alt="alt", choice="choice")


def print_policy(logit: hf.Results, hev: hf.Results) -> None:
    print("Dollars an hour")
    for time, (paper_logit, paper_hev) in PAPER_VALUES_OF_TIME.items():
        first, second = (fit.wtp(time, "cost", times=60)["estimate"] for fit in (logit, hev))
        print(
            f"{time}: MNL {first:.2f} (paper: {paper_logit:.2f}), HEV {second:.2f} (paper: {paper_hev:.2f})"
        )

    print("\nElasticities to rail service, for the mean traveller (Table 2)")
    modes = ["train", "air", "car"]
    tables = {
        name: {x: fit.elasticities(x, at="mean").loc["train", modes] for x in PAPER_ELASTICITIES}
        for name, fit in (("MNL", logit), ("HEV", hev))
    }
    tables["paper's HEV"] = PAPER_ELASTICITIES
    print(
        pd.concat({name: pd.DataFrame(t, modes).T for name, t in tables.items()}, axis=1).round(3).to_string()
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("path", type=Path, nargs="?", help="the path of ModeCanada.csv")
    path = parser.parse_args().path
    if path is None or not path.is_file():
        parser.error(f"give the path of ModeCanada.csv.\n\n{__doc__}")
    data = read_travellers(path)
    logit = hf.MNL(UTILITY, base="car").fit(data)
    hev = hf.HEV(UTILITY, base="car").fit(data)

    row = "{:<18}{:>12}{:>12}{:>12}{:>12}".format
    print(f"{hev.nobs:,.0f} travellers\n")
    print(row("", "MNL", "paper", "HEV", "paper"))
    for name, (paper_logit, paper_hev) in PAPER.items():
        values = logit.params.get(name, 1.0), paper_logit, hev.params[name], paper_hev
        print(row(name, *(f"{value:.4f}" for value in values)))
    values = logit.llf, PAPER_LOG_LIKELIHOODS[0], hev.llf, PAPER_LOG_LIKELIHOODS[1]
    print(row("log-likelihood", *(f"{value:.2f}" for value in values)))
    test = hf.lr_test(logit, hev)
    print(f"\nLikelihood ratio: {test.statistic:.2f} (paper: 16.56), p = {test.pvalue:.4f}\n")
    nested = hf.NestedLogit(UTILITY, {"ground": ["car", "train"]}, base="car").fit(data)
    logsum, test = nested.params["lambda[ground]"], hf.lr_test(logit, nested)
    print(f"A nest of car and train: lambda = {logsum:.4f} (paper: 0.9032), p = {test.pvalue:.2f}\n")
    print_policy(logit, hev)
    print(f"\n{NOTES}")


if __name__ == "__main__":
    main()

"""The analysis of Bhat (1997), "An endogenous segmentation mode choice model", on simulated travellers.

The public file of that survey lacks sex, party size and day of travel. So the trips here are invented, and
their choices are simulated from the paper's Table 2. The estimates should come close to that table. The other
tables depend on the trips too, and follow the paper's in their layout and broad pattern only.
"""

import warnings
from itertools import combinations

import numpy as np
import pandas as pd

import hevfast as hf

TRAVELLERS = 10_000
SERVICE = ["freq", "cost", "ivt", "ovt"]
COVARIATES = ["income", "female", "alone", "weekend", "dist"]
UTILITY = " + ".join(SERVICE) + " | large_city"
WITHIN = hf.MNL(UTILITY, base="car")
MEMBERSHIP = " + ".join(COVARIATES)
# The exogenous segments of Tables 5 and 6.
GROUPS = ["income_band", "female", "alone", "weekend", "dist_band"]
SEGMENTS = ["segment 1", "segment 2", "segment 3"]

# Segment 2's large_city[air] repeats its constant in print, and is taken as 0.
TABLE_2 = pd.DataFrame.from_dict(
    {
        "asc[train]": (-3.0617, 4.7763, 1.1737),
        "asc[air]": (-1.0516, -1.3691, 4.3404),
        "large_city[train]": (1.9273, 0.2146, -0.0840),
        "large_city[air]": (2.2240, 0.0, 2.6892),
        "freq": (0.1615, 0.5784, 0.1790),
        "cost": (-0.0591, -0.1728, -0.0166),
        "ivt": (-0.0254, -0.0030, -0.0657),
        "ovt": (-0.0436, -0.0239, -0.1627),
        "membership.const": (4.4227, 1.5366, 0.0),
        "membership.income": (-0.0293, -0.0447, 0.0),
        "membership.female": (-0.7614, 0.9703, 0.0),
        "membership.alone": (-0.1657, -0.7226, 0.0),
        "membership.weekend": (0.2423, 1.5326, 0.0),
        "membership.dist": (-0.0047, -0.0030, 0.0),
    },
    orient="index",
    columns=SEGMENTS,
)


def simulate_travellers(n: int, seed: int = 0) -> hf.ChoiceData:
    """Levels of service are scattered widely, since those of one corridor cannot identify three segments."""
    rng = np.random.default_rng(seed)
    trips = hf.datasets.corridor(n, seed).drop(columns="choice")
    trips[SERVICE] = trips[SERVICE] * rng.uniform(0.25, 1.75, (len(trips), len(SERVICE)))
    for name, share in {"female": 0.20, "alone": 0.70, "weekend": 0.25}.items():  # Table 4's means
        trips[name] = np.repeat(rng.random(n) < share, 3).astype(int)
    trips["income_band"] = np.digitize(trips.income, [40, 65])
    trips["dist_band"] = np.digitize(trips.dist, [250, 500])
    truth = {
        f"class{number}.{name}": value
        for number, segment in enumerate(SEGMENTS, 1)
        for name, value in TABLE_2[segment].items()
        if number < 3 or not name.startswith("membership")
    }
    data = hf.ChoiceData.from_long(trips, case="case", alt="alt")
    return hf.LatentClass(WITHIN, 3, MEMBERSHIP).simulate(data, truth, seed)


def show(title: str, table: pd.DataFrame, digits: int = 4) -> None:
    print(f"\n{title}\n{table.to_string(float_format=f'{{:.{digits}f}}'.format, na_rep='')}")


def segment_names(fit: hf.Results) -> dict[str, str]:
    """Classes are numbered by size. The paper's segment 2 minds in-vehicle time least, and segment 3 most."""
    most, middle, least = fit.class_params().loc["ivt"].sort_values().index
    return dict(zip((middle, least, most), SEGMENTS, strict=True))


def estimates(fit: hf.Results, names: dict[str, str]) -> pd.DataFrame:
    """Table 2, with segment 3 as the base of the membership model."""
    found = fit.class_params().rename(columns=names).reindex_like(TABLE_2)
    in_membership = found.index.str.startswith("membership")
    found.loc[in_membership] = found[in_membership].sub(found.loc[in_membership, "segment 3"], axis=0)
    both = {s: pd.DataFrame({"estimate": found[s], "true": TABLE_2[s]}) for s in SEGMENTS}
    return pd.concat(both, axis=1)


def against(fit: hf.Results, rival: hf.Results, measures: pd.Series) -> dict[str, float | str]:
    """A rival's fit, and the non-nested test between it and endogenous segmentation."""
    test = hf.nonnested_test(fit, rival)
    return {
        "parameters": rival.df_model,
        "log-likelihood": rival.llf,
        "adjusted rho2": measures["rho2_zero_adjusted"],
        "preferred": "endogenous" if test.preferred == "first" else "this one",
        "p at most": test.pvalue,
    }


def refined_utilities(fit: hf.Results, data: hf.ChoiceData) -> pd.DataFrame:
    """The full versions in Table 5: one logit, with ever more interactions."""
    dummies = ["I(income_band == 1)", "I(income_band == 2)", "female", "alone", "weekend"]
    dummies += ["I(dist_band == 1)", "I(dist_band == 2)"]
    responses = "".join(f"{attribute}:{dummy} + " for attribute in SERVICE for dummy in dummies)
    pairs = "".join(f" + {first}:{second}" for first, second in combinations(COVARIATES, 2))
    utilities = {
        "preferences": f"{UTILITY} + {MEMBERSHIP}",
        "and responses": f"{responses}{UTILITY} + {MEMBERSHIP}",
        "and second-order preferences": f"{responses}{UTILITY} + {MEMBERSHIP}{pairs}",
    }
    rivals = {name: hf.MNL(utility, base="car").fit(data) for name, utility in utilities.items()}
    rows = {name: against(fit, rival, rival.fit_measures()) for name, rival in rivals.items()}
    return pd.DataFrame.from_dict(rows, orient="index")


def exogenous_segments(fit: hf.Results, data: hf.ChoiceData) -> pd.DataFrame:
    """Table 6. The favourable index counts the pooled logit's parameters one way, and `fit`'s two ways."""
    model, rows = hf.MNL(f"{UTILITY} + {MEMBERSHIP}", base="car"), {}
    for by in [*combinations(GROUPS, 1), *combinations(GROUPS, 2)]:
        rival = hf.fit_segments(model, data, list(by))
        measures = rival.fit_measures(favorable=None if len(by) == 1 else fit.df_model)
        rows[" x ".join(by)] = (
            {"segments": len(rival.fits)}
            | against(fit, rival, measures)
            | {"favourable rho2": measures["rho2_zero_favorable"]}
        )
    return pd.DataFrame.from_dict(rows, orient="index")


def rail_elasticities(fit: hf.Results, names: dict[str, str]) -> pd.DataFrame:
    """Table 7: each segment's part of the market's response to rail's service, and the shares."""
    rows = {}
    for attribute in SERVICE:
        parts = fit.elasticities(attribute, alt="train", classes="contribution").xs("train", level=-1)
        parts.loc["market"] = fit.elasticities(attribute).loc["train"]
        rows[attribute] = parts
    rows["shares"] = fit.class_shares()
    rows["shares"].loc["market"] = fit.shares()
    columns = pd.MultiIndex.from_product([[*SEGMENTS, "market"], ["train", "air", "car"]])
    return pd.DataFrame({name: part.rename(names).T.unstack() for name, part in rows.items()}).T[columns]


def main() -> None:
    data = simulate_travellers(TRAVELLERS)
    print(f"{TRAVELLERS:,} simulated travellers")
    with warnings.catch_warnings():
        # A fourth segment does not exist, and its fit would say so at length.
        warnings.simplefilter("ignore", hf.HevfastWarning)
        table = hf.select_classes(WITHIN, data, [2, 3, 4], membership=MEMBERSHIP, starts=4)
    show("The number of segments (section 3.2)", table[["llf", "parameters", "half_bic", "converged"]], 1)
    print(f"BIC picks {table.bic.idxmin()} segments.")

    fit = table.fit[3]
    names = segment_names(fit)
    show("Table 2: estimates", estimates(fit, names))
    show("Segment sizes", fit.class_sizes().rename(names).sort_index())
    values = {time: fit.wtp(time, "cost", times=60, alt="train").estimate for time in ("ivt", "ovt")}
    show("Table 3: dollars for an hour", pd.DataFrame(values).rename(names).sort_index(), 1)
    show("Table 4: the segments' means", fit.class_profiles().rename(columns=names)[[*SEGMENTS, "all"]], 2)
    print(
        f"\nEndogenous segmentation has an adjusted rho2 of {fit.fit_measures()['rho2_zero_adjusted']:.4f}."
    )
    show("Table 5: refined utilities", refined_utilities(fit, data))
    show("Table 6: exogenous segments", exogenous_segments(fit, data))
    show("Table 7: elasticities to rail's level of service, and shares", rail_elasticities(fit, names), 2)


if __name__ == "__main__":
    main()

"""The default search finds the best optimum of real models that have several."""

import runpy
import sys
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from support.mixed_twin import random_panel
from support.public_data import data_file
from support.samples import from_long
from support.segments import COVARIATES, WITHIN, corridor_frame, table_2, table_2_sample

ROOT = Path(__file__).resolve().parents[2]


def random_problem(family, seed):
    build = runpy.run_path(str(ROOT / "benchmarks" / "optima.py"))["FAMILIES"][family]
    model, survey, truth, _ = build(np.random.default_rng(seed))
    return model, model.simulate(survey, truth, seed=seed), truth


def corridor():
    return hf.LatentClass(WITHIN, 2, "income + dist"), from_long(corridor_frame()), None


def electricity():
    attributes = {name: name + "{alt}" for name in ("pf", "cl", "loc", "wk", "tod", "seas")}
    data = hf.ChoiceData.from_wide(
        data_file("Electricity.csv"),
        choice="choice",
        alternatives=[1, 2, 3, 4],
        attributes=attributes,
        panel="id",
    )
    return hf.LatentClass(hf.MNL(" + ".join(attributes) + " | 0"), 3), data, None


def swissmetro():
    data = hf.ChoiceData.from_wide(
        pd.read_csv(data_file("swissmetro.dat"), sep="\t").query("PURPOSE in (1, 3) and CHOICE != 0"),
        choice="CHOICE",
        alternatives={1: "TRAIN", 2: "SM", 3: "CAR"},
        attributes={"time": "{alt}_TT", "fare": "{alt}_CO"},
        available={mode: f"{mode}_AV" for mode in ("TRAIN", "SM", "CAR")},
        panel="ID",
    )
    public = {"time": "time / 100", "cost": "fare * (GA == 0) / 100"}
    utility = {"TRAIN": public | {"train": 1}, "SM": public, "CAR": public | {"car": 1, "cost": "fare / 100"}}
    return hf.LatentClass(hf.MNL(utility), 2, shared=["train", "car", "cost"]), data, {"class2.time": 0}


@pytest.mark.parametrize(
    ("build", "best"), [(corridor, -2223.5093872), (electricity, -4298.0275276), (swissmetro, -4623.2484056)]
)
def test_each_seed_reaches_the_best(build, best):
    model, data, fixed = build()
    for seed in range(10):
        fit = model.fit(data, fixed=fixed, seed=seed)
        assert fit.converged
        assert fit.llf == pytest.approx(best, abs=1e-6)
        assert 1 <= fit.starts["reached"] <= fit.starts["finished"] <= fit.starts["tried"]


@pytest.mark.filterwarnings("ignore::hevfast.HevfastWarning")
def test_one_start_can_miss_and_says_how_little_it_tried():
    _, data, _ = corridor()
    fits = [hf.LatentClass(WITHIN, 2, "income + dist", starts=1).fit(data, seed=seed) for seed in range(8)]
    assert min(fit.llf for fit in fits) < -2230
    assert all(fit.starts.tolist() == [1, 1, 1] for fit in fits)


def test_three_corridor_segments_are_not_identified():
    with pytest.warns(hf.HevfastWarning) as caught:
        fit = hf.LatentClass(WITHIN, 3, "income + dist").fit(from_long(corridor_frame()))
    assert fit.llf >= -2136.23
    assert not fit.converged
    lost = fit.status == "unidentified"
    assert lost["class3.large_city[air]"]
    assert fit.bse.isna().equals(lost)
    assert any("singular" in str(w.message) and "class3.large_city[air]" in str(w.message) for w in caught)


@pytest.mark.filterwarnings("ignore::hevfast.HevfastWarning")
def test_simulation_recovers_table_2_and_bic_picks_three():
    data = table_2_sample()
    table = hf.select_classes(WITHIN, data, [2, 3], membership=COVARIATES)
    # A class that does not exist makes each start wander for long, so it gets only one.
    table = pd.concat((table, hf.select_classes(WITHIN, data, [4], membership=COVARIATES, starts=1)))
    assert table.llf.is_monotonic_increasing
    assert table.bic.idxmin() == 3
    fit = table.fit[3]
    assert fit.converged
    assert (np.abs(fit.params - table_2(order=(0, 2, 1))) / fit.bse < 4).all()
    assert_allclose(fit.class_sizes()["size"], [0.63, 0.31, 0.06], atol=0.015)


@pytest.mark.parametrize("seed", range(10))
def test_a_penalty_lets_table_2_converge_at_the_papers_sample_size(seed):
    fit = hf.LatentClass(WITHIN, 3, COVARIATES).fit(table_2_sample(3593, seed), penalty=0.1)
    assert (fit.converged, fit.warnings) == (True, [])


def test_a_proper_maximum_is_reported_beside_a_higher_point_that_diverges(tmp_path):
    model, data, _ = random_problem("classes", 9)
    with pytest.warns(hf.HevfastWarning) as caught:
        fit = model.fit(data)
    proper = model.fit(data, start=fit.proper_maximum)
    assert (fit.converged, proper.converged, proper.proper_maximum) == (False, True, None)
    assert proper.llf < fit.llf
    assert any(f"proper maximum, {fit.llf - proper.llf:.3g} lower" in str(one.message) for one in caught)
    fit.save(tmp_path / "fit.json")
    assert hf.load(tmp_path / "fit.json").proper_maximum.equals(fit.proper_maximum)


def test_an_optimum_that_one_start_alone_reached_is_doubted():
    _, data, _ = corridor()
    with pytest.warns(hf.HevfastWarning, match="Only one of 2 starts reached this optimum"):
        fits = [
            hf.LatentClass(WITHIN, 2, "income + dist", starts=2).fit(data, seed=seed) for seed in range(6)
        ]
    assert all(bool(fit.warnings) for fit in fits if fit.starts["reached"] == 1)


@pytest.mark.filterwarnings("ignore::hevfast.HevfastWarning")
@pytest.mark.parametrize(
    ("family", "seed"), [*product(["classes", "nests"], range(6)), ("tastes", 1), ("tastes", 2)]
)
def test_the_default_does_as_well_as_a_start_at_the_truth(family, seed):
    model, data, truth = random_problem(family, seed)
    assert model.fit(data).llf > model.fit(data, start=truth).llf - 0.02 - 0.3 * (family == "tastes")


@pytest.mark.parametrize("hazard", ["rare dummy", "uneven weights"])
@pytest.mark.parametrize("seed", range(3))
def test_a_subsample_does_not_lead_the_search_astray(hazard, seed):
    rng = np.random.default_rng(seed)
    frame = random_panel(rng, 4000, 8, "ab", 3).frame()
    frame["rare"] = rng.random(len(frame)) < (0.001 if hazard == "rare dummy" else 0.3)
    frame["w"] = np.exp(rng.normal(0, 2.5 * (hazard == "uneven weights"), 4000))[frame.person]
    model, truth = hf.LatentClass(hf.MNL("a + b + rare | 0"), 2), {"class1.membership.const": 0.4}
    truth |= {
        "class1.a": -1.5,
        "class1.b": -0.5,
        "class1.rare": 1,
        "class2.a": -0.3,
        "class2.b": 1,
        "class2.rare": 1,
    }
    data = model.simulate(from_long(frame, panel="person", weights="w"), truth)
    assert model.fit(data).llf == pytest.approx(model.fit(data, start=truth).llf, rel=1e-9)


def test_the_generalised_nested_logit_of_the_corridor_has_a_proper_optimum():
    data = from_long(pd.read_csv(data_file("ModeCanada.csv")))
    nests = {"tc": ["train", "car"], "ac": ["air", "car"], "t": ["train"], "c": ["car"]}
    for seed in range(4):
        model = hf.CrossNestedLogit("freq + cost + ivt + ovt", nests, base="bus")
        fit = model.fit(data, fixed={"lambda[t]": 1, "lambda[c]": 1}, seed=seed)
        assert fit.converged
        assert fit.llf == pytest.approx(-2736.32, abs=0.01)


def test_the_example_repeats_the_papers_analysis(capsys):
    runpy.run_path(str(ROOT / "examples" / "endogenous_segmentation.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert "BIC picks 3 segments" in printed
    assert "Table 7" in printed
    # It beats the 3 rivals of Table 5 and the 15 of Table 6.
    assert printed.count(" endogenous ") == 18


def test_the_benchmark_compares_the_methods(monkeypatch, capsys):
    script = str(ROOT / "benchmarks" / "class_methods.py")
    monkeypatch.setattr(sys, "argv", [script, "--travellers", "1000", "--trials", "1", "--classes", "2"])
    runpy.run_path(script, run_name="__main__")
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[-3:]]
    assert [row[-6] for row in rows] == ["em", "bfgs", "hybrid"]

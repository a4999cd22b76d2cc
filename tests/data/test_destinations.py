import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp

import hevfast as hf
from hevfast.data._layout import Layout
from support.choice_frames import cells, choices, table_of
from support.inside import read_like

PEOPLE = pd.DataFrame({"id": ["p", "q", "r"], "home": [30, 10, 30], "went": [10, 20, 30], "age": [1, 2, 3]})
ZONES = pd.DataFrame({"zone": [30, 10, 20], "jobs": [5.0, 6.0, 7.0]})
MATRIX = np.arange(9.0).reshape(3, 3)


def tables(people=PEOPLE, zones=ZONES, **options):
    return hf.ChoiceData.from_tables(
        people, zones, **{"alt": "zone", "choice": "went", "case": "id"} | options
    )


def matrix_of(data, name):
    return table_of(data).grid(slice(None)).values(name).tolist()


def test_columns_keep_their_own_shapes():
    data = tables(pairs={"km": MATRIX})
    assert data.alternatives == (30, 10, 20)
    assert choices(data) == {("p", 10): 1, ("q", 20): 1, ("r", 30): 1}
    assert matrix_of(data, "age") == [[1], [2], [3]]
    assert matrix_of(data, "jobs") == [[5, 6, 7]]
    assert matrix_of(data, "zone") == [[30, 10, 20]]
    assert np.shares_memory(table_of(data).grid(slice(1, 3)).values("km"), MATRIX)
    assert len(data.to_frame()) == 9


@pytest.mark.parametrize("where", [None, "age > 1"])
def test_matrices_go_by_position_or_by_label_and_by_chooser_or_by_origin(where):
    by_zone = pd.DataFrame(MATRIX, ZONES.zone, ZONES.zone).iloc[::-1, [1, 2, 0]]
    by_person = pd.DataFrame(MATRIX, PEOPLE.id, ZONES.zone.astype(str)).iloc[::-1, ::-1]
    pairs = {"a": MATRIX, "b": by_person, "c": MATRIX, "d": by_zone}
    data = pickle.loads(pickle.dumps(tables(pairs=pairs, origin={"c": "home", "d": "home"}, where=where)))
    first = 1 if where else 0
    assert matrix_of(data, "a") == matrix_of(data, "b") == MATRIX[first:].tolist()
    assert matrix_of(data, "c") == matrix_of(data, "d") == MATRIX[[0, 1, 0]][first:].tolist()


def test_availability_is_a_condition_on_any_table():
    data = tables(pairs={"km": MATRIX}, origin="home", available="zone == went or km + age < jobs - 2")
    assert set(cells(data, "km")) == {("p", 30), ("p", 10), ("p", 20), ("q", 20), ("r", 30)}


def test_a_chooser_without_an_origin_can_be_dropped():
    data = tables(PEOPLE.assign(home=[None, 10, 20]), pairs={"km": MATRIX}, origin="home", missing="drop")
    assert matrix_of(data, "km") == MATRIX[1:].tolist()
    assert data._sample.notes == ("1 case dropped for missing values in 'home'.",)


def test_prediction_reads_new_choosers_over_all_alternatives():
    layout = tables(pairs={"km": MATRIX}, origin="home", sample=2)._sample.layout
    data = read_like(layout, {"home": [20]})
    assert layout.sampled
    assert not data._sample.layout.sampled
    assert matrix_of(data, "km") == [[6, 7, 8]]
    with pytest.raises(hf.DataError, match="from_tables"):
        read_like(Layout.from_json(layout.to_json()), PEOPLE)


def test_prediction_does_not_lend_the_fitted_choosers_rows_to_others():
    layout = tables(pairs={"km": MATRIX})._sample.layout
    assert matrix_of(read_like(layout, PEOPLE[::-1]), "km") == MATRIX[::-1].tolist()
    with pytest.raises(hf.DataError, match="'km' has no row for case 'x'"):
        matrix_of(read_like(layout, PEOPLE.assign(id=["x", "y", "z"])), "km")
    for unnamed in (
        read_like(layout, PEOPLE.drop(columns="id")),
        read_like(tables(pairs={"km": MATRIX}, case=None)._sample.layout, PEOPLE),
    ):
        with pytest.raises(hf.DataError, match="belong to the choosers of the fit"):
            matrix_of(unnamed, "km")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"zones": ZONES.assign(zone=[1, 1, 2])}, "duplicate row for 1"),
        ({"zones": ZONES.assign(zone=[1, None, 2])}, "Row 2 of the alternatives has no label"),
        ({"zones": ZONES[:2]}, "Case 'q' has 20 in column 'went'"),
        ({"pairs": {"km": MATRIX[:, :2]}}, r"'km' needs .* shape \(3, 2\)"),
        ({"pairs": {"km": MATRIX[:2]}}, "2 rows for 3 choosers.*origin="),
        ({"pairs": {"km": MATRIX.astype(str)}}, "numbers only"),
        ({"pairs": {"km": pd.DataFrame(MATRIX)}}, "no column for 30, 10, 20"),
        ({"pairs": {"km": MATRIX}, "origin": "age"}, "no row for 1, the 'age' of case 'p'"),
        ({"pairs": {"km": MATRIX}, "origin": {"kms": "home"}}, "Did you mean 'km'"),
        ({"zones": ZONES.assign(age=1), "available": "age > 0"}, "More than one .* 'age'"),
        ({"available": "jobs > 5"}, "Case 'r' chose 30, which is unavailable"),
        ({"where": "jobs > 5"}, "'jobs' differs by alternative"),
        ({"sample": 1}, "from 2"),
        ({"importance": "jobs"}, "needs sample="),
        ({"sample": 2, "choice": None}, "needs choice="),
        ({"sample": 2, "importance": "jobs - 5"}, "is 0.0 for alternative 30 of case 'p'"),
    ],
)
def test_errors_name_their_cause(options, message):
    with pytest.raises(hf.DataError, match=message):
        tables(**options)


def city(n_people, n_zones):
    """Simulated trips with utility 0.8 log(jobs) - 0.3 km."""
    rng = np.random.default_rng(0)
    place = rng.random(n_zones) * 20
    km, jobs = abs(place[:, None] - place), rng.lognormal(size=n_zones)
    home = rng.integers(n_zones, size=n_people)
    went = (0.8 * np.log(jobs) - 0.3 * km[home] + rng.gumbel(size=(n_people, n_zones))).argmax(axis=1)
    people, zones = {"home": home, "went": went}, {"jobs": jobs}
    return lambda **options: hf.ChoiceData.from_tables(
        people, zones, choice="went", pairs={"km": km}, origin="home", **options
    )


def logit_estimates(data, corrected=True):
    table = table_of(data)
    grid = table.grid(slice(None), compact=True)
    x = np.stack([grid.full(np.log(grid.values("jobs"))), grid.values("km")], axis=2)
    offset = np.where(grid.mask(), grid.offset if corrected and grid.offset is not None else 0, -np.inf)
    chosen = grid.mask() & (grid.alternatives() == table.choices.chosen)
    assert (chosen.sum(axis=1) == 1).all()

    def loss(beta):
        v = x @ beta + offset
        log_p = v - logsumexp(v, axis=1, keepdims=True)
        return -log_p[chosen].mean(), np.einsum("nj,njk->k", np.exp(log_p) - chosen, x) / len(x)

    return minimize(loss, [0, 0], jac=True).x


@pytest.mark.parametrize("importance", [None, "jobs", "jobs * exp(-0.2 * km)"])
@pytest.mark.parametrize("available", [None, "km < 12 or alt == went"])
def test_sampled_sets_recover_the_estimates_from_the_full_set(importance, available):
    build = city(4000, 60)
    full = logit_estimates(build(available=available))
    sampled = build(sample=10, importance=importance, available=available)
    np.testing.assert_allclose(logit_estimates(sampled), full, rtol=0.05)
    if importance:
        assert abs(logit_estimates(sampled, corrected=False)[0] - full[0]) > 0.3


@pytest.mark.parametrize("n_zones", [20, 40])
def test_uniform_samples_are_even_seeded_and_of_the_right_size(n_zones):
    build = city(3000, n_zones)
    table = table_of(build(sample=5, seed=1))
    mask = table.grid(slice(None)).available
    assert (mask.sum(axis=1) == 5).all()
    not_chosen = np.arange(n_zones) != table.choices.chosen
    assert mask[~not_chosen].all()
    np.testing.assert_allclose(
        (mask & not_chosen).sum(axis=0) / not_chosen.sum(axis=0), 4 / (n_zones - 1), atol=0.03
    )
    assert (table_of(build(sample=5, seed=1)).grid(slice(None)).available == mask).all()
    assert (table_of(build(sample=5, seed=2)).grid(slice(None)).available != mask).any()
    assert table_of(build(sample=99)).grid(slice(None)).available is None


def test_the_correction_is_log_of_times_drawn_over_probability():
    data = tables(sample=6, importance="jobs")
    frame = data.to_frame()
    times = np.exp(frame.sampling_correction) * frame.jobs / ZONES.jobs.sum()
    np.testing.assert_allclose(times, times.round())
    np.testing.assert_allclose(times.groupby(frame.id).sum(), 6)
    kept = data.drop_alternatives([10]).to_frame()
    assert (
        kept.sampling_correction.tolist()
        == frame.query("zone != 10 and id != 'p'").sampling_correction.tolist()
    )


def test_the_cross_join_is_never_built():
    people, km = (
        {"home": np.arange(5000) % 2000, "went": np.arange(5000) % 7},
        np.ones((2000, 2000), np.float32),
    )
    tracemalloc.start()
    data = hf.ChoiceData.from_tables(
        people, {"jobs": np.ones(2000)}, choice="went", pairs={"km": km}, origin="home"
    )
    table = table_of(data.assign("access", "jobs / km").where("home > 5").drop_alternatives([0]))
    assert not table.varies_within_case("access")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 5000 * 2000

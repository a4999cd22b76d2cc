"""A stopped fit resumes to the bits of one that never stopped, and computes no pass twice."""

import numpy as np
import pytest

import hevfast as hf
from hevfast.likelihood._objective import Objective
from hevfast.optimize import _checkpoint
from hevfast.spec import _pack, _program
from support.every_model import MODELS, UTILITY, fit_named, fitted, long_data, panel_frame
from support.nonlinear import nonlinear_models

pytestmark = pytest.mark.filterwarnings("ignore::hevfast.HevfastWarning")


class Passes:
    """Counts the passes that are computed, and presses Ctrl-C in one of them."""

    def __init__(self, monkeypatch):
        compute = Objective.__call__
        self.restart()

        def counted(objective, *arguments, **named):
            if self.count == self.stop_at:
                raise KeyboardInterrupt
            self.count += 1
            return compute(objective, *arguments, **named)

        monkeypatch.setattr(Objective, "__call__", counted)

    def restart(self, stop_at=None):
        self.count, self.stop_at = 0, stop_at


@pytest.fixture
def passes(monkeypatch):
    return Passes(monkeypatch)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.checkpoint"


def assert_same_fit(ours, theirs):
    assert ours.params.equals(theirs.params)
    assert ours.bse.equals(theirs.bse)
    assert ours.history.drop(columns="seconds").equals(theirs.history.drop(columns="seconds"))
    assert str(ours.summary()) == str(theirs.summary())


@pytest.mark.parametrize("name", MODELS)
def test_every_model_resumes_twice(name, path, passes):
    whole = fit_named(name)
    total = passes.count
    for _ in range(2):
        passes.restart(stop_at=total // 3)
        with pytest.raises(KeyboardInterrupt, match="Repeat the call"):
            fit_named(name, checkpoint=path)
    passes.restart()
    assert_same_fit(fit_named(name, checkpoint=path, threads=1), whole)
    assert passes.count == total - 2 * (total // 3)


@pytest.mark.parametrize("method", ["hybrid", "em", "bfgs"])
def test_random_starts_resume_to_the_same_optimum(method, path, passes):
    model = hf.LatentClass(hf.MNL("cost + ivt + ovt"), 3, starts=4)
    data, options = long_data(panel_frame(400), panel="person"), {"method": method, "maxiter": 60}
    whole = model.fit(data, **options)
    total = passes.count
    for _ in range(4):
        passes.restart(stop_at=total // 5)
        with pytest.raises(KeyboardInterrupt):
            model.fit(data, checkpoint=path, **options)
    passes.restart()
    assert_same_fit(model.fit(data, checkpoint=path, **options), whole)
    assert passes.count == total - 4 * (total // 5)


@pytest.mark.parametrize("name", ["mnl", "money and scale", "hev by case", "mixed whole"])
def test_non_linear_models_and_recipes_resume(name, path, passes, monkeypatch):
    monkeypatch.setattr(_pack, "_LARGE_BYTES", 0)
    monkeypatch.setattr(_pack, "_MOST_LEFT", 100)

    def fit(**options):
        _program.compile_terms.cache_clear()
        data = long_data(panel_frame(300).astype({"ivt": np.int16}))
        return nonlinear_models()[name].fit(data, maxiter=5, **options)

    whole, total = fit(), passes.count
    passes.restart(stop_at=total // 2)
    with pytest.raises(KeyboardInterrupt):
        fit(checkpoint=path)
    passes.restart()
    assert_same_fit(fit(checkpoint=path), whole)
    assert passes.count == total - total // 2


def test_a_digest_passes_over_the_padding_in_records():
    fields = np.dtype([("code", np.int8), ("operands", [("step", np.int8), ("value", float)], 2)], align=True)
    clean, soiled = np.zeros(3, fields), np.full(3 * fields.itemsize, 7, np.uint8).view(fields)
    soiled["code"] = soiled["operands"]["step"] = soiled["operands"]["value"] = 0
    assert _checkpoint.digest(soiled) == _checkpoint.digest(clean)
    soiled["operands"]["value"][1, 1] = 1
    assert _checkpoint.digest(soiled) != _checkpoint.digest(clean)


def test_a_torn_or_damaged_record_is_computed_again(path, passes):
    whole = fit_named("hev", checkpoint=path)
    content, total = path.read_bytes(), passes.count
    middle = len(content) // 2
    flipped = content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]
    for damaged, least, most in ((content, 0, 0), (content[:-5], 1, 1), (flipped, 2, total - 2)):
        path.write_bytes(damaged)
        passes.restart()
        assert_same_fit(fit_named("hev", checkpoint=path), whole)
        assert least <= passes.count <= most
        assert path.read_bytes() == content


def test_a_higher_limit_or_another_start_goes_on_to_the_optimum(path):
    assert not fit_named("hev", checkpoint=path, maxiter=1).converged
    assert_same_fit(fit_named("hev", checkpoint=path), fitted("hev"))
    start = {"theta[air]": 2.0}
    assert_same_fit(fit_named("hev", checkpoint=path, start=start), fit_named("hev", start=start))


def test_steps_that_round_otherwise_still_find_their_passes(path, passes):
    start = fitted("hev").params * 1.1
    fit_named("hev", checkpoint=path, start=start)
    passes.restart()
    fit = fit_named("hev", checkpoint=path, start=np.nextafter(start, np.inf), maxiter=1)
    assert passes.count == 0
    assert len(fit.history) == 2


def changed(column, row, value):
    frame = panel_frame(200)
    frame.loc[row, column] = value
    return frame


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": hf.HEV(UTILITY)}, "another model"),
        ({"model": hf.MNL(UTILITY, base="car")}, "another model"),
        ({"model": hf.MNL("cost + log(ivt) + ovt | income")}, "another model"),
        ({"fixed": {"ovt": -0.02}}, "other fixed values"),
        ({"bounds": {"cost": (None, 0)}}, "other fixed values, bounds"),
        ({"equal": [("cost", "ivt")]}, "equalities"),
        ({"seed": 1}, "another seed"),
        ({"frame": changed("cost", 301, panel_frame(200)["cost"][301] + 1e-9)}, "other data"),
        ({"frame": changed("income", [0, 1, 2], 1.0)}, "other data"),
        ({"frame": changed("weight", [0, 1, 2], 9.0)}, "other data"),
        ({"frame": changed("choice", [0, 1, 2], np.roll(panel_frame(200)["choice"][:3], 1))}, "other data"),
        ({"frame": panel_frame(200)[:-3]}, "other data"),
    ],
)
def test_another_fit_is_refused_and_the_file_kept(change, message, path):
    def fit(model=None, frame=None, **options):
        data = long_data(panel_frame(200) if frame is None else frame, weights="weight")
        return (model or hf.MNL(UTILITY)).fit(data, checkpoint=path, **{"fixed": {"ovt": -0.03}} | options)

    fit()
    content = path.read_bytes()
    with pytest.raises(hf.HevfastError, match=message):
        fit(**change)
    assert path.read_bytes() == content


def test_other_draws_people_and_covariates_are_refused(path):
    frame, draws = panel_frame(80), np.linspace(-2, 2, 2000)[:, None]

    def fit(model, frame=frame):
        model.fit(long_data(frame, panel="person"), checkpoint=path, maxiter=1)

    mixed = hf.MixedLogit(hf.MNL("cost"), {"cost": "normal"}, draws)
    fit(mixed)
    with pytest.raises(hf.SpecificationError, match="another model"):
        fit(hf.MixedLogit(hf.MNL("cost"), {"cost": "normal"}, np.where(np.abs(draws) < 0.01, 1, draws)))
    with pytest.raises(hf.DataError, match="other data"):
        fit(mixed, frame.assign(person=frame["person"] // 2))
    path.unlink()
    classes = hf.LatentClass(hf.MNL("cost"), 2, "weight", starts=1)
    fit(classes)
    with pytest.raises(hf.DataError, match="other data"):
        fit(classes, frame.assign(weight=frame["weight"] ** 2))


def test_another_version_goes_on_from_the_best_point_and_can_be_stopped_too(path, passes, monkeypatch):
    stopped = fit_named("hev", checkpoint=path, maxiter=1)
    content = path.read_bytes()
    monkeypatch.setattr(_checkpoint, "__version__", "9.9")
    model = MODELS["hev"][0]()
    with pytest.raises(hf.SpecificationError, match="another model"):
        fit_named("mnl", checkpoint=path)
    with pytest.raises(hf.DataError, match="another model, seed or data"):
        model.fit(long_data(panel_frame()[:-3]), checkpoint=path)
    assert path.read_bytes() == content
    passes.restart(stop_at=2)
    with (
        pytest.warns(hf.HevfastWarning, match="goes on from its best point"),
        pytest.raises(KeyboardInterrupt),
    ):
        model.fit(long_data(panel_frame()), checkpoint=path)
    passes.restart()
    resumed = fit_named("hev", checkpoint=path)
    assert resumed.history["llf"][0] == pytest.approx(stopped.llf, rel=1e-12)
    assert resumed.llf == pytest.approx(fitted("hev").llf, rel=1e-11)


def test_another_version_starts_anew_if_no_pass_was_finished(path, passes, monkeypatch):
    passes.restart(stop_at=0)
    with pytest.raises(KeyboardInterrupt):
        fit_named("hev", checkpoint=path)
    passes.restart()
    monkeypatch.setattr(_checkpoint, "__version__", "9.9")
    assert_same_fit(fit_named("hev", checkpoint=path), fitted("hev"))


def test_a_newer_format_is_refused(path):
    fit_named("mnl", checkpoint=path)
    path.write_bytes(path.read_bytes().replace(b'"version": 1', b'"version": 2'))
    with pytest.raises(hf.DataError, match="needs a newer hevfast"):
        fit_named("mnl", checkpoint=path)


def test_only_a_checkpoint_or_an_empty_file_is_written_to(path):
    path.write_text("case,alt\n")
    for bad, message in (
        (path, "not a checkpoint"),
        (path.parent, "must name a file"),
        (True, "name of a file"),
    ):
        with pytest.raises(hf.DataError, match=message):
            fit_named("mnl", checkpoint=bad)
    assert path.read_text() == "case,alt\n"
    path.write_text("")
    assert_same_fit(fit_named("mnl", checkpoint=path), fitted("mnl"))


@pytest.mark.parametrize("name", ["hev", "latent_class", "mixed"])
def test_without_a_checkpoint_the_interrupt_holds_the_best_iteration(name, passes):
    whole = fit_named(name)
    passes.restart(stop_at=passes.count - 2)
    with pytest.raises(KeyboardInterrupt, match="start=") as stopped:
        fit_named(name)
    passes.restart()
    history, params = stopped.value.history, stopped.value.params
    assert set(whole.history["llf"][:-2]) <= set(history["llf"])
    own = history[history["phase"] != "logit"]
    best = own["llf"][own["effort"] == 1].max()
    data = long_data(panel_frame(), **MODELS[name][1])
    assert whole.model.bind(data).value(params.to_numpy()) == pytest.approx(best, rel=1e-12)
    assert fit_named(name, start=params).llf == pytest.approx(whole.llf, abs=1e-6)

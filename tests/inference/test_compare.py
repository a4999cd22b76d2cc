import pytest

import hevfast as hf
from support.choice_frames import long_data
from support.study_data import UTILITY, ragged


@pytest.fixture(scope="module")
def fits():
    data = long_data(ragged())
    return hf.HEV("cost + ivt + ovt", base="car").fit(data), hf.MNL(UTILITY, base="car").fit(
        data, fixed={"ivt": -0.01}
    )


def test_frames_hold_each_fits_figures(fits):
    table = hf.compare(*fits)
    assert table.params.columns.tolist() == ["HEV", "MNL"]
    assert table.params.index.tolist()[-3:] == ["income[train]", "theta[air]", "theta[train]"]
    for name, fit in zip(table.params, fits, strict=True):
        assert table.params[name].dropna().to_dict() == fit.params.to_dict()
        assert table.bse[name].dropna().to_dict() == fit.bse.dropna().to_dict()
        assert table.measures[name].to_dict() == fit.fit_measures()[table.measures.index].to_dict()


def test_cells(fits):
    hev = fits[0]
    text = str(hf.compare(*fits, below="t", stars=True, digits=3, measures=["r2"]))
    assert f"{hev.params['cost']:.3g}***" in text
    assert f"({hev.tvalues['theta[air]']:.2f})" in text
    assert all(part in text for part in ("(fixed)", "Tested against 1", "R-squared"))
    assert "AIC" not in text
    assert f"({hev.bse['cost']:#.4g})" in str(hf.compare(*fits))
    assert f"({hev.bse['cost']:#.4g})" not in str(hf.compare(*fits, below=None))


def test_ways_to_name_the_columns(fits):
    assert str(hf.compare({"a": fits[0], "b": fits[1]})) == str(hf.compare(list(fits), names=["a", "b"]))
    assert hf.compare(fits[0], fits[0]).params.columns.tolist() == ["(1) HEV", "(2) HEV"]


def test_different_data_on_request(fits):
    other = fits[1].model.fit(long_data(ragged(seed=3)))
    assert "different data" in str(hf.compare(fits[1], other, same_data=False))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"names": ["a"]}, "heading for each"),
        ({"names": ["a", "a"]}, "its own name"),
        ({"below": "z"}, "below must be"),
        ({"measures": ["bci"]}, "Did you mean 'bic'"),
        ({"measures": 3}, "no measure 3"),
        ({"digits": 0}, "digits"),
    ],
)
def test_bad_options(fits, options, message):
    with pytest.raises(hf.SpecificationError, match=message):
        hf.compare(*fits, **options)

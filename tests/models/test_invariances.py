"""What must not change a fit of any class."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import curemodels as cm
from tests import common

DATA = common.small_colon()


def outputs(res, rows, unit=1.0):
    table = res.get_prediction(rows, "survival", np.multiply(common.TIMES, unit)).summary_frame()
    return np.append(table, res.predict(rows))


def estimate(name, data, **options):
    """A fit whose errors do not depend on random draws."""
    if name in common.RESAMPLED:
        return common.build(name, data, **options).fit(cov_type="robust")
    return common.fit(name, data, **options)


@functools.cache
def unchanged(name):
    return estimate(name, DATA)


@settings(max_examples=2)
@given(
    seed=st.integers(0, 1000),
    unit=st.sampled_from([1 / 365.25, 86400.0]),
    scale=st.sampled_from([1e6, -1e-3]),
    shift=st.floats(-1e3, 1e3),
)
@example(seed=0, unit=1 / 365.25, scale=1e6, shift=1e3)
@pytest.mark.parametrize("kind", common.MODELS)
def test_order_units_and_origin(kind, seed, unit, scale, shift):
    changed = DATA.assign(
        time=DATA["time"] * unit, age=(DATA["age"] + shift) * scale, node4=DATA["node4"] * 5 + 60
    )
    original, res = unchanged(kind), estimate(kind, changed.sample(frac=1, random_state=seed))
    assert_allclose(
        outputs(res, changed[:5], unit), outputs(original, DATA[:5]), rtol=1e-5, atol=1e-8
    )
    for name in (n for n in res.params.index if n.endswith("_age")):
        assert_allclose(res.params[name] * scale, original.params[name], rtol=1e-5)
        assert_allclose(res.bse[name] * abs(scale), original.bse[name], rtol=1e-5)


@settings(max_examples=2)
@given(seed=st.integers(0, 1000))
@pytest.mark.parametrize("kind", common.MODELS)
@pytest.mark.filterwarnings("ignore:The first term", "ignore:The signal is weak")
def test_integer_weights_equal_repeated_rows(kind, seed):
    counts = np.random.default_rng(seed).integers(1, 4, len(DATA))
    weighted, repeated = (
        estimate(kind, DATA, weights=counts),
        estimate(kind, DATA.loc[DATA.index.repeat(counts)]),
    )
    assert weighted.nobs == repeated.nobs
    assert_allclose(weighted.params, repeated.params, rtol=1e-5, atol=1e-8)
    assert_allclose(outputs(weighted, DATA[:5]), outputs(repeated, DATA[:5]), rtol=1e-5)


@pytest.mark.parametrize("kind", common.REGRESSIONS)
def test_reference_level(kind):
    first = common.fit(kind, terms="rx + age | rx")
    second = common.fit(kind, terms="C(rx, Treatment('Obs')) + age | C(rx, Sum)")
    assert_allclose(outputs(second, DATA[:9]), outputs(first, DATA[:9]), rtol=1e-6)


@st.composite
def awkward_frames(draw):
    n = draw(st.integers(2, 25))

    def column(*choices):
        return draw(st.lists(draw(st.sampled_from(choices)), min_size=n, max_size=n))

    few, spread = st.integers(0, 3).map(float), st.floats(0.01, 100)
    return pd.DataFrame(
        {
            "time": column(spread, st.integers(1, 4), few, st.floats(1e-6, 1e6)),
            "status": column(st.booleans()),
            "x": column(spread, few, st.sampled_from([0.0, 1.0, 2.0, 1e9, np.nan])),
            "g": column(st.sampled_from("ab"), st.sampled_from("abc")),
        }
    )


@settings(max_examples=20)
@given(data=awkward_frames(), terms=st.sampled_from(["1", "x", "x | g", "x + g", "g | 1"]))
@pytest.mark.parametrize("kind", common.MODELS)
def test_awkward_data_end_in_a_result_a_flag_or_a_clear_error(kind, data, terms):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            res = common.fit(kind, data, terms)
        except cm.CureDataError:
            return
        numbers = [
            res.params,
            res.bse,
            res.predict(),
            res.predict(None, "survival", [1, 50]),
            res.predict(None, "quantile"),
            res.residuals(),
        ]
        if np.isfinite(res.bse).all():
            numbers.append(res.get_prediction(None, "survival", 1).summary_frame())
        assert str(res.summary())
    assert all(issubclass(w.category, cm.CureWarning) for w in caught), [str(w) for w in caught]
    assert caught or (res.converged and all(np.isfinite(n.to_numpy()).all() for n in numbers))

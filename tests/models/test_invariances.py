"""What must not change a fit of any class."""

import collections
import functools
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, example, given, settings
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


TERMS = ["1", "x", "x | g", "x + g", "g | 1"]
# The only errors that may end an example, each with what must then be true of the complete rows.
REFUSALS = {
    "There are no events": lambda rows: not rows["status"].any(),
    "There is no censoring": lambda rows: rows["status"].all(),
    "The (\\w+ )?term g.* is constant": lambda rows: rows["g"].nunique() == 1,
    "The (\\w+ )?term x is constant": lambda rows: rows["x"].nunique() == 1,
    "The .* collinear": lambda rows: is_collinear(rows),
    "'time' has an event at time 0": lambda rows: (rows["status"] & (rows["time"] == 0)).any(),
    "Each index needs a continuous term": lambda rows: True,  # which only the single index says
}


def is_collinear(rows):
    """Whether x is nearly a function of g."""
    within = rows["x"] - rows.groupby("g")["x"].transform("mean")
    return within.std() <= 1e-5 * rows["x"].std()


def outcome_of(kind, data, terms):
    """Fit, and say if the example was "refused", "excused" in part, or "sound"."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            res = common.fit(kind, data, terms)
        except cm.CureDataError as error:
            rows = data.dropna() if "x" in terms else data
            named = [holds for start, holds in REFUSALS.items() if re.match(start, str(error))]
            if not (rows.empty or any(holds(rows) for holds in named)):
                raise
            return "refused"
        codes = {getattr(w.message, "code", "") for w in caught}
        assert res.converged != ("not converged" in codes)
        assert np.isfinite(res.params).all()
        has_errors = np.isfinite(res.bse).all()
        assert has_errors or codes & {"not converged", "failed replicates"}
        calls = [
            res.predict,
            lambda: res.predict(None, "survival", [1, 50]),
            lambda: res.predict(None, "quantile"),
            res.residuals,
        ]
        if has_errors:
            calls.append(lambda: res.get_prediction(None, "survival", 1).summary_frame())
        is_sound = res.converged and has_errors
        for call in calls:
            before = len(caught)
            values = call().to_numpy()
            if not np.isfinite(values).all():
                # Only a kernel model may lack an answer, and the call itself must count the NaNs.
                count = f"{np.isnan(values).sum()} of {values.size} predictions are NaN"
                assert kind in common.KERNELS and not np.isinf(values).any()
                assert any(str(w.message).startswith(count) for w in caught[before:])
                is_sound = False
        assert str(res.summary())
    assert all(issubclass(w.category, cm.CureWarning) for w in caught), [str(w) for w in caught]
    return "sound" if is_sound else "excused"


@pytest.mark.slow
@pytest.mark.parametrize("kind", common.MODELS)
def test_awkward_data_end_in_a_result_a_flag_or_a_clear_error(kind):
    """So few rows seldom have a maximum, which excuses the errors but no estimate or prediction."""
    outcomes = collections.Counter()
    # Without x the single index has no continuous term, and would refuse whatever the rows.
    usable = [terms for terms in TERMS if "x" in terms or kind != "SingleIndexCure"]

    @settings(max_examples=20, phases=[Phase.generate])  # shrinking would refit for minutes
    @given(data=awkward_frames(), terms=st.sampled_from(usable))
    def run(data, terms):
        if kind == "ParametricCure" and (at_zero := data["status"] & (data["time"] == 0)).any():
            outcome_of(kind, data, terms)  # a density has no event at 0, so try the remedy too
            data = data.assign(time=data["time"].mask(at_zero, 0.5))
        outcomes[outcome_of(kind, data, terms)] += 1

    run()
    assert outcomes["refused"] <= outcomes.total() / 2, outcomes


@pytest.mark.parametrize("kind", common.MODELS)
def test_a_few_awkward_rows_in_a_sound_study_seldom_need_an_excuse(kind):
    outcomes = collections.Counter()
    for seed, terms in enumerate(TERMS):
        rng, data = np.random.default_rng(seed), common.trial(120, seed)
        data = data.assign(x=data["age"], g=np.where(data["arm"], "a", "b"))
        data.loc[:3, "time"] = rng.choice([1e-6, 1.0, 1.0, 2.0], 4)
        data.loc[4:7, "x"] = rng.choice([0.0, 0.0, 4.0, np.nan], 4)
        outcomes[outcome_of(kind, data, terms)] += 1
    assert outcomes["sound"] > outcomes.total() / 2, outcomes

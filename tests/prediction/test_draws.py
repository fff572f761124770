import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import curemodels as cm
from curemodels._errors import UnsupportedError
from tests import common

ROWS = common.small_colon()[:2]
TIMES = [200, 500, 1500]
VARIANTS = {
    "bounded": ("ParametricCure", {"dist": cm.Spline(scale="bounded")}),
    "time": ("ParametricCure", {"dist": cm.Spline(2, scale="time"), "kind": "standard"}),
    "shape": ("ParametricCure", {"shape": "node4"}),
}


@functools.cache
def fitted(label):
    """A fit with errors in closed form."""
    name, options = VARIANTS.get(label, (label, {}))
    cov_type = "robust" if name in common.KERNELS else "default"
    return common.build(name, **options).fit(cov_type=cov_type)


@functools.cache
def drawn(label):
    prediction = fitted(label).get_prediction(ROWS, "survival", TIMES)
    return prediction, prediction.draws(400, rng=0)


@pytest.mark.parametrize("label", [*common.MODELS, *VARIANTS])
def test_draws_are_survival_curves(label):
    prediction, draws = drawn(label)
    assert draws.columns.equals(prediction.summary_frame().index) and len(draws) == 400
    curves = draws.to_numpy().reshape(400, len(ROWS), len(TIMES))
    assert (np.diff(curves, prepend=1, append=0) <= 1e-12).all()


@pytest.mark.parametrize(
    "label", [*common.REGRESSIONS, "KernelMixtureCure", "NonparametricCure", *VARIANTS]
)
def test_draws_have_the_reported_errors(label):
    prediction, draws = drawn(label)
    # Four simulation errors; the mean also moves a little with the curvature.
    assert_allclose(draws.std(), prediction.se, rtol=4 / np.sqrt(800))
    assert (abs(draws.mean() - prediction.predicted) < 0.35 * prediction.se).all()


def test_one_seed_gives_one_set_of_parameters(name):
    res = fitted(name)
    survival, latency, cure = (
        res.get_prediction(ROWS, which, times).draws(5, rng=3).to_numpy()
        for which, times in [("survival", 500), ("latency", 500), ("cure", None)]
    )
    assert_allclose(survival, cure + (1 - cure) * latency)
    alone = res.get_prediction(ROWS[1:])
    assert_allclose(alone.draws(5, np.random.default_rng(3)), cure[:, 1:])
    assert not np.isin(alone.draws(5, rng=4), cure).any()


@pytest.mark.parametrize(
    ("contrast", "combine"), [("difference", np.subtract), ("ratio", np.divide)]
)
def test_contrasts_are_those_of_the_drawn_levels(contrast, combine):
    margins = fitted("shape").get_margeff("node4", "survival", 500, contrast=contrast)
    draws = margins.draws(400, rng=0)
    assert_allclose(draws.iloc[:, 2], combine(draws.iloc[:, 1], draws.iloc[:, 0]))
    assert_allclose(draws.std(), margins.se, rtol=4 / np.sqrt(800))


def test_bootstrapped_results_draw_each_replicate_in_turn(name):
    prediction = fitted(name).bootstrap(6).get_prediction(ROWS, "survival", TIMES)
    draws = prediction.draws(12, rng=0)
    assert list(draws.value_counts()) == [2] * 6
    assert_allclose(draws[:6].std(), prediction.se)


def test_a_row_with_a_missing_covariate_draws_nothing():
    res, rows = fitted("ParametricCure"), ROWS.assign(node4=[np.nan, 1])
    draws = res.get_prediction(rows).draws(4)
    assert draws[0].isna().all()
    pd.testing.assert_frame_equal(draws[[1]], res.get_prediction(rows[1:]).draws(4))


@pytest.mark.parametrize("label", ["CoxMixtureCure", "bounded"])
def test_a_saved_fit_without_rows_draws_the_same(label, tmp_path):
    fitted(label).save(tmp_path / "fit", remove_data=True)
    both = fitted(label), cm.load(tmp_path / "fit")
    assert_allclose(*(res.get_prediction(ROWS, "survival", TIMES).draws(4) for res in both))


def test_refusals():
    with pytest.raises(ValueError, match="n must"):
        fitted("ParametricCure").get_prediction(ROWS).draws(0)
    with pytest.raises(UnsupportedError, match="estimates alone"):
        common.build("ParametricCure").fit(cov_type=None).get_prediction(ROWS).draws(5)

"""What users of statsmodels type by habit."""

import inspect

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

import curemodels as cm
from tests import common
from tests.models.dense import OUTCOME, loans


def test_keywords_of_fit(capsys):
    model = common.build("CoxMixtureCure")
    assert_allclose(
        model.fit(disp=0, full_output=True, cov_type="HC0").bse, model.fit(cov_type="robust").bse
    )
    assert not capsys.readouterr().out
    model.fit(disp=True)
    assert "Converged" in capsys.readouterr().out


@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "cg", "ncg", "nm", "powell"])
def test_optimisers_of_scipy(method):
    model = common.build("ParametricCure", terms="1 | node4")
    res, usual = model.fit(method=method), model.fit()
    assert_allclose([res.params, res.bse], [usual.params, usual.bse], rtol=1e-6)
    assert res.mle_retvals["iterations"] < usual.mle_retvals["iterations"]


def test_students_distribution(tmp_path):
    common.build("CoxMixtureCure").fit(use_t=True).save(tmp_path / "fit")
    res = cm.load(tmp_path / "fit")
    law = stats.t(res.df_resid)
    assert res.use_t and "P>|t|" in str(res.summary())
    assert_allclose(res.pvalues, 2 * law.sf(np.abs(res.tvalues)))
    assert_allclose(res.conf_int()[1], res.params + law.ppf(0.975) * res.bse)
    assert_allclose(res.t_test("latency_age = 0").pvalue, res.pvalues["latency_age"])


@pytest.mark.parametrize(
    ("name", "terms", "null", "options"),
    [
        ("CoxMixtureCure", "score | secured", "1", {}),
        ("CoxMixtureCure", "jobless + strata(region) | 0 + C(secured)", "strata(region)", {}),
        ("OddsMixtureCure", "jobless + offset(-score / 3) | secured", "offset(-score / 3) | 1", {}),
        ("PromotionTimeCure", "secured + strata(region)", "strata(region)", None),
        ("ParametricCure", "jobless | secured", "1", {"shape": "secured"}),
    ],
)
def test_the_model_without_terms(name, terms, null, options):
    data = loans(600, late=0, regions=2, layoffs=0 if options is None else 0.2)
    build, rows = getattr(cm, name).from_formula, {} if options is None else {"subject": "loan"}
    res = build(OUTCOME + terms, data, **rows, **(options or {})).fit()
    bare = build(OUTCOME + null, data, **rows).fit()
    assert_allclose(res.llnull, bare.llf, atol=1e-7)
    assert_allclose([res.llr, res.llr_pvalue], res.compare_lr_test(bare)[:2], rtol=1e-6)
    assert np.isnan(bare.llr_pvalue)


def test_other_names(name, small):
    res = common.fitted(name)
    assert res.predict(exog=small[:3]).equals(res.predict(small[:3]))
    assert res.fittedvalues.equals(res.predict()) and res.resid.equals(res.residuals())
    assert "Table 2" in str(res.summary(title="Table 2"))
    with pytest.raises(TypeError, match="another name"):
        res.predict(small, exog=small)


def test_the_summary_of_a_margin():
    margin = common.fitted("CoxMixtureCure").get_margeff("rx", "survival", common.TIMES)
    summary = margin.summary()
    assert f"{margin.predicted.iloc[-1]:.4f}" in summary.as_text()
    assert f"{margin.pvalues.iloc[0]:.3f}" in summary.as_html()


def test_results_can_be_inspected(name):
    res = common.fitted(name)
    assert dict(inspect.getmembers(res))["nobs"] == res.nobs
    assert hasattr(res, "bandwidth") == (name in common.KERNELS)
    assert not hasattr(res, "path")


def test_a_table_of_fits_with_and_without_a_likelihood():
    fits = [common.fitted(name) for name in ("CoxMixtureCure", "AdditiveMixtureCure")]
    assert not hasattr(fits[1], "aic") and not hasattr(fits[1], "llnull")
    table = summary_col(fits, info_dict={"AIC": lambda res: f"{res.aic:.1f}"})
    assert f"{fits[0].aic:.1f}" in str(table)


@pytest.mark.parametrize("name", [*common.STEPWISE, "OddsMixtureCure", "ParametricCure"])
def test_no_steps_leave_the_start(name):
    model, res = common.build(name), common.fitted(name)
    start = res.params + 0.3 * res.bse
    with pytest.warns(cm.CureWarning, match="maxiter"):
        stayed = model.fit(start_params=start, maxiter=0)
    assert_allclose(stayed.params, start)
    assert_allclose(stayed.llf, model.loglike(start), atol=1e-7)

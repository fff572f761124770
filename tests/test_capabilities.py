"""Every rule in the table of capabilities is reached, and speaks of things that exist."""

import ast
import functools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import curemodels as cm
from curemodels import _capabilities as table
from curemodels.estimation.core import Estimator
from curemodels.estimation.core.split import SplitMatrix
from tests import common
from tests import test_pairs as pairs
from tests.prediction.test_competing import both
from tests.test_pairs import DATA, ROWS, split

pytestmark = pytest.mark.filterwarnings("ignore::curemodels.CureWarning")

COX, PARAMETRIC, KERNEL = table.COX, table.PARAMETRIC, table.NONPARAMETRIC
PLAIN = "Surv(time, status) ~ age | 1"


def model(name, *options):
    return pairs.build(name, *options)[0]


def constant_cure(**options):
    return cm.ParametricCure.from_formula(PLAIN, DATA, **options).fit()


def without_terms():
    return cm.ParametricCure.from_formula("Surv(time, status) ~ 1", DATA).fit()


def without_rows():
    res = model(PARAMETRIC).fit()
    res.remove_data()
    return res


def three_statuses():
    data = DATA.assign(code=np.where(DATA["status"], 1, 2 * (DATA["id"] % 2)))
    return cm.CoxMixtureCure.from_formula("Surv(time, code, type='mixed') ~ age", data)


def three_statuses_with_zero():
    data = DATA.assign(code=np.where(DATA["status"], 1, 2 * (DATA["id"] % 2)))
    return cm.ParametricCure.from_formula("Surv(time, code, type='mixed') ~ age", data, zero="1")


def negative_times():
    data = DATA.assign(time=DATA["time"] - 1)
    return cm.SingleIndexCure.from_formula("Surv(time, status) ~ age", data).fit(cov_type=None)


def moves_to_a_new_level():
    data, formula = pairs.EPISODES, "Surv(start, time, status) ~ (1|clinic) | 1"
    res = cm.CoxMixtureCure.from_formula(formula, data, subject="id").fit()
    path = {"id": [1, 1], "start": [0, 1], "time": [1, 2]}
    for remedy in ([0, 1], [99, 99]):
        assert res.predict({**path, "clinic": remedy}, "survival", 1.5).notna().all(axis=None)
    res.predict({**path, "clinic": [99, 0]}, "survival", 1.5)


def by_likelihood(**options):
    return common.build(table.INDEX, **options).fit(method="likelihood")


LIFE = cm.LifeTable(pd.DataFrame({"age": range(100), "rate": 0.01})).match("age", date=None)
OTHER_LIFE = cm.LifeTable({"age": ["0-59", "60+"], "rate": [0.01, 0.1]}).match(age=50)
fit = functools.cache(pairs.fitted.__wrapped__)


# The refusals that no pair reaches: a feature, the class, its further traits, and the call.
def too_large_to_fill():
    coded = sparse.csc_array((5000, 10**6))
    np.asarray(SplitMatrix(np.empty((0, 10**6)), coded, np.ones(5000, dtype=bool)))


def with_two_life_tables():
    rates, res = cm.LifeTable({"age": ["0-59", "60+"], "rate": [0.01, 0.1]}), without_terms()
    each = [res.overall(rates.match(age=age)) for age in (50, 70)]
    cm.average(each).predict({}, "life_expectancy")


CALLS = [
    (
        "tvc spline",
        COX,
        "",
        lambda: cm.CoxMixtureCure.from_formula("Surv(time, status) ~ tvc(age, df=2)", DATA),
    ),
    ("cox_snell plot", COX, "tvc cuts", lambda: fit(COX, "tvc cuts").plot_residuals("cox_snell")),
    ("three statuses", COX, "", three_statuses),
    ("three statuses", PARAMETRIC, "zero", three_statuses_with_zero),
    ("firth", COX, "pseudo", lambda: model(COX).fit(method="pseudo", penalty="firth")),
    ("priors", COX, "pseudo", lambda: model(COX).fit(method="pseudo", prior={"latency_age": 0})),
    ("undetermined", COX, "", lambda: fit(COX).undetermined()),
    ("undetermined", PARAMETRIC, "", lambda: fit(PARAMETRIC, "intervals").undetermined()),
    ("dense levels", COX, "", too_large_to_fill),
    (
        "breslow ties",
        COX,
        "",
        lambda: cm.CoxMixtureCure.from_formula(
            "Surv(left, right, type='interval') ~ 1", DATA, ties="breslow"
        ),
    ),
    ("random results", COX, "", lambda: fit(COX).random_sd),
    ("resampled levels", COX, "", lambda: fit(COX, "random effects").bootstrap(2, "multinomial")),
    ("average over levels", COX, "", moves_to_a_new_level),
    ("llnull", COX, "fixed values", lambda: fit(COX, "fixed value").llnull),
    ("pseudo", COX, "strata", lambda: model(COX, "strata").fit(method="pseudo")),
    ("pseudo", COX, "discrete ties", lambda: model(COX, "ties").fit(method="pseudo")),
    (
        "ph_test",
        COX,
        "pseudo",
        lambda: common.build(COX).fit(method="pseudo", cov_type=None).ph_test(),
    ),
    ("pseudo", COX, "standard", lambda: model(COX, "standard").fit(method="pseudo")),
    ("index likelihood", table.INDEX, "several indices", lambda: by_likelihood(n_indices=2)),
    ("index likelihood", table.INDEX, "focus", lambda: by_likelihood(focus="events")),
    ("other methods", COX, "shrunk terms", lambda: model(COX, "smooth").fit(method="em")),
    ("lr_test", COX, "shrunk terms", lambda: fit(COX, "smooth").llnull),
    ("combined terms", COX, "", lambda: fit(COX, "smooth").wald_test_terms(combine_terms=["age"])),
    ("index_test", COX, "", lambda: fit(COX).index_test()),
    ("cure_test", COX, "", lambda: fit(COX).cure_test()),
    ("cure_test", PARAMETRIC, "incidence terms", lambda: fit(PARAMETRIC).cure_test()),
    (
        "cure_test",
        PARAMETRIC,
        "curved spline",
        lambda: constant_cure(dist=cm.Spline(2)).cure_test(),
    ),
    (
        "cure_test",
        PARAMETRIC,
        "sampling",
        lambda: constant_cure(**pairs.OPTIONS["sampling"].settings).cure_test(),
    ),
    ("errors", COX, "no errors", lambda: model(COX).fit(cov_type=None).cov_params()),
    ("rmst", table.INDEX, "negative times", lambda: negative_times().predict(ROWS, "rmst", 1)),
    (
        "average hazard given",
        PARAMETRIC,
        "",
        lambda: fit(PARAMETRIC).get_margeff(None, "hazard", 1, given=0.5),
    ),
    ("cause", COX, "", lambda: fit(COX).predict(ROWS, cause="death")),
    ("survival", COX, "one cause", lambda: both().predict(ROWS, "survival", 1, cause="death")),
    ("overall()", PARAMETRIC, "", lambda: fit(PARAMETRIC).overall()),
    ("floor", PARAMETRIC, "life table", lambda: fit(PARAMETRIC, "life table").overall(OTHER_LIFE)),
    ("floor", COX, "", lambda: fit(COX).overall(LIFE)),
    ("floor", PARAMETRIC, "episodes", lambda: fit(PARAMETRIC, "episodes").overall(LIFE)),
    ("baseline", COX, "joint", lambda: both().baseline()),
    (
        "unseen cause",
        COX,
        "",
        lambda: fit(PARAMETRIC, "life table").overall().score(cause="excess"),
    ),
    ("average of times", COX, "", lambda: fit(COX).get_margeff("arm", "quantile")),
    (
        "known baseline",
        COX,
        "strata",
        lambda: model(COX, "strata").baseline(fit(COX, "strata").params),
    ),
    ("known baseline", COX, "sampling", lambda: model(COX, "sampling").baseline(fit(COX).params)),
    (
        "band",
        COX,
        "averaged",
        lambda: fit(COX).get_margeff("arm", "survival", 1).summary_frame(simultaneous=True),
    ),
    (
        "band",
        COX,
        "",
        lambda: fit(COX).get_prediction(ROWS, "survival", 1).summary_frame(simultaneous=True),
    ),
    ("replicates", COX, "", lambda: fit(COX).conf_int(method="percentile")),
    ("path", COX, "", lambda: fit(COX).path),
    ("bandwidth", COX, "", lambda: fit(COX).bandwidth),
    ("remove_data", KERNEL, "", lambda: fit(KERNEL).remove_data()),
    ("rows", PARAMETRIC, "", lambda: without_rows().residuals()),
    (
        "levels",
        PARAMETRIC,
        "",
        lambda: without_rows().get_margeff("arm", data=ROWS.drop(columns="arm")),
    ),
    (
        "at_risk",
        PARAMETRIC,
        "inexact times",
        lambda: fit(PARAMETRIC, "intervals").plot_survival(at_risk=True),
    ),
    (
        "km",
        PARAMETRIC,
        "",
        lambda: fit(PARAMETRIC, "intervals").plot_survival(which="hazard", km=True),
    ),
    ("probability plot", COX, "", lambda: fit(COX).plot_probability()),
    ("probability paper", PARAMETRIC, "", lambda: constant_cure(dist="gamma").plot_probability()),
    ("cure plot", PARAMETRIC, "", lambda: without_terms().plot_cure()),
    ("cure figure", COX, "standard", lambda: fit(COX, "standard").plot_cure()),
    ("forest", KERNEL, "", lambda: fit(KERNEL).plot_coefficients()),
    ("one life table", COX, "", with_two_life_tables),
    ("baseline", COX, "average", lambda: cm.average([fit(COX)] * 2).baseline()),
    ("coefficient plot", COX, "joint", lambda: both().plot_coefficients()),
    ("residual plot", PARAMETRIC, "", lambda: without_terms().plot_residuals("martingale")),
    ("cox_snell plot", COX, "entry", lambda: fit(COX, "entry").plot_residuals("cox_snell")),
    ("test plot", PARAMETRIC, "", lambda: constant_cure().cure_test().plot()),
    ("combined equation", COX, "joint", lambda: both().equation()),
    ("equation", COX, "", lambda: fit(COX).equation()),
    ("spreadsheet formula", PARAMETRIC, "", lambda: fit(PARAMETRIC, "smooth").equation()),
    ("loglikeobs", COX, "", lambda: model(COX).loglikeobs(fit(COX).params)),
    ("sandwich", COX, "", lambda: Estimator.linearise(None, None, None)),
    ("bic", COX, "", lambda: model(COX).fit_regularized("bic", L1_wt=0)),
    ("hessian_factor", COX, "", lambda: model(COX).hessian_factor(fit(COX).params)),
    ("expandparams", COX, "", lambda: model(COX).expandparams(fit(COX).params)),
    ("model.predict", COX, "", lambda: model(COX).predict(fit(COX).params)),
    ("initialize", COX, "", lambda: fit(COX).initialize(model(COX), fit(COX).params)),
    ("t_test_pairwise", COX, "", lambda: fit(COX).t_test_pairwise("arm")),
]


def rules_of(feature, name, traits):
    names = table.Traits.of(getattr(cm, name)).plus(split(traits)).names
    return pairs.rules_against([feature], names)


@pytest.mark.parametrize("line", CALLS, ids=lambda line: "-".join(filter(None, line[:3])))
def test_a_call_is_refused_in_the_words_of_the_table(line):
    *case, call = line
    pairs.assert_refused(rules_of(*case), call)


def test_every_rule_is_reached_by_some_call():
    cases = [pairs.refusals(name, option) for name, option in pairs.NOT_TAKEN]
    for name, first in pairs.TAKEN:
        cases += [pairs.refusals(name, first, second) for second in pairs.partners(name, first)]
    cases += [rules_of(*case) for *case, _ in CALLS]
    # Where two rules could answer a call, it proves neither.
    reached = {rules[0] for rules in cases if len(set(rules)) == 1}
    assert [rule for rule in table.RULES if rule not in reached] == []


def test_rules_name_only_what_the_package_uses():
    """A misspelt trait would never hold, and a misspelt feature would never be refused."""
    used = {*table.KEYWORDS.values(), *table.CLASSES, *sum(table.CLASSES.values(), ())}
    for path in Path(cm.__file__).parent.rglob("*.py"):
        if path.name != "_capabilities.py":
            nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            used |= {node.value for node in nodes if isinstance(node, ast.Constant)}
    named = split(*(text for r in table.RULES for text in (r.features, r.when, r.unless)))
    assert named - used == set()


def test_options_and_uses_declare_only_what_the_table_names():
    features = split(*(each.features for each in (pairs.OPTIONS | pairs.USES).values()))
    assert features <= split(*(rule.features for rule in table.RULES))
    traits = split(*(option.traits for option in pairs.OPTIONS.values()))
    assert traits <= split(*(text for rule in table.RULES for text in (rule.when, rule.unless)))


@pytest.mark.parametrize(
    ("name", "option"),
    [
        (PARAMETRIC, "threshold"),
        (PARAMETRIC, "ties"),
        (COX, "hazard spline"),
        ("PromotionTimeCure", "standard"),
    ],
)
def test_a_keyword_of_another_class_is_a_type_error_with_a_remedy(name, option):
    settings = pairs.OPTIONS[option].settings
    keywords = {key: value for key, value in settings.items() if key not in pairs.FIELDS}
    cls, outcome = getattr(cm, name), cm.Surv(DATA["time"], DATA["status"])
    for call in (
        lambda: cls.from_formula(PLAIN, DATA, **keywords),
        lambda: cls(outcome, DATA[["age"]], **keywords),
    ):
        assert isinstance(pairs.assert_refused(pairs.refusals(name, option), call, name), TypeError)

"""What goes with what: the one table of refusals, each with its remedy.

A model or a fit has *traits*: its class, that class's entry in `CLASSES`, and the options and kinds
of data in use. A *feature* is an option, or something that is asked of the results. It is allowed
unless a line of `RULES` refuses it. The test of pairs and the manual's table read this file.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from curemodels._errors import CureDataError, KeywordError, UnsupportedError

COX, ODDS, PROMOTION = "CoxMixtureCure", "OddsMixtureCure", "PromotionTimeCure"
ADDITIVE, PARAMETRIC = "AdditiveMixtureCure", "ParametricCure"
KERNEL, INDEX, NONPARAMETRIC = "KernelMixtureCure", "SingleIndexCure", "NonparametricCure"

CLASSES = {
    COX: ("likelihood", "step baseline"),
    ODDS: ("likelihood", "step baseline"),
    PROMOTION: ("likelihood", "step baseline"),
    ADDITIVE: (),
    PARAMETRIC: ("likelihood",),
    KERNEL: ("smoother",),
    INDEX: ("smoother",),
    NONPARAMETRIC: ("smoother", "no coefficients"),
}
# The feature that a keyword stands for, where not every class has that keyword.
KEYWORDS = {"subject": "episodes", "entry": "episodes", "ties": "discrete ties", "kind": "standard"}
KEYWORDS |= {name: name for name in ("threshold", "background", "shape", "dist", "zero")}
# A method is a trait under its own name, but the trait "likelihood" says that a fit has an llf.
METHOD_TRAITS = {"likelihood": "index likelihood"}


class Rule(NamedTuple):
    """Refuse the ``features`` for any trait in ``when``, or always; but for none in ``unless``.

    Each of the three is a list with commas. In the message, {asked} is what the user typed.
    """

    features: str
    message: str
    when: str = ""
    unless: str = ""
    error: type[Exception] = UnsupportedError

    def holds_for(self, traits: frozenset[str]) -> bool:
        """Whether this line refuses its features to a model or fit with these traits."""
        applies = not self.when or not traits.isdisjoint(self.when.split(", "))
        return applies and traits.isdisjoint(self.unless.split(", "))


def _data(features: str, message: str, when: str = "", unless: str = "") -> Rule:
    return Rule(features, message, when, unless, CureDataError)


_NOT_FROM_ZERO = "entry, episodes, inexact times, background"
_FROM_ZERO = (
    "{asked} follows each subject from time zero to a known event time, so it has no meaning under "
    "interval or left censoring, delayed entry, episodes or a background hazard."
)
_NEEDS_LIKELIHOOD = (
    "{asked} needs a likelihood, which %s lacks. Use CoxMixtureCure, with its default method."
)
_NO_LIKELIHOOD = (
    "This {model} is not fitted by maximum likelihood, so it has no likelihood, score, Hessian or "
    "AIC. Use Wald tests, or compare results.score()."
)
_ONLY_MIXTURES = (
    "latency_test checks a regression model for the uncured, which only the Cox, additive and "
    "parametric mixtures have. Use fit_test()."
)
_NEEDS_HAZARD_RATIOS = (
    "This needs terms that act on a free baseline hazard. Fit PromotionTimeCure with any term, or "
    "CoxMixtureCure by maximum likelihood with terms before a bar, as in ~ age | age."
)
_TESTS = "fit_test, latency_test, ph_test, cure_test, index_test"
_BY_LIKELIHOOD = "aic, compare, lr_test"

# Effects that change with time. These come first, since periods also give the trait "episodes".
RULES = [
    _data(
        "tvc cuts",
        "{model} takes no cuts= in {asked}. Use CoxMixtureCure or OddsMixtureCure; or "
        "ParametricCure with dist=Spline() and tvc(x, df=2).",
        unless=f"{COX}, {ODDS}",
    ),
    _data(
        "tvc spline",
        "With df= or knots=, {asked} needs ParametricCure with a Spline on the hazard, odds or "
        "normal scale. Use that, with dist=Spline(); or CoxMixtureCure with tvc(x, cuts=[...]).",
        unless="additive spline",
    ),
    _data(
        "tvc spline",
        "With df= or knots=, {asked} cannot take episodes (subject=). Use CoxMixtureCure with "
        "tvc(x, cuts=[...]).",
        when="episodes",
    ),
    Rule(
        "firth, pseudo",
        "Neither penalty='firth' nor method='pseudo' has a form for tvc(). Use fit() without them.",
        when="tvc cuts, tvc spline",
    ),
    Rule(
        "elastic net",
        "fit_regularized has no form for a spline in tvc(). Use fit(), with a small df.",
        when="tvc spline",
    ),
    Rule(
        "fit_test, latency_test",
        "{asked} has no form for tvc(). Use plot_residuals(), or compare results.score().",
        when="tvc cuts, tvc spline",
    ),
    Rule(
        "cox_snell plot, simulation",
        "{asked} has no form for cuts in tvc(). To check the fit, use plot_residuals().",
        when="tvc cuts",
    ),
    Rule(
        "baseline, known baseline",
        "The baseline has no form for cuts in tvc(). Use get_prediction(data, 'latency', "
        "times=...), for a row whose covariates are zero.",
        when="tvc cuts",
    ),
    Rule(
        "tvc_test",
        "No effect of this model changes with time. Write tvc(x, cuts=[...]) in place of x in a "
        "CoxMixtureCure, or use its ph_test().",
        unless="tvc cuts, tvc spline",
    ),
]

# Events between visits, under a step baseline
_DETERMINED = "Only a step curve that is fitted to intervals is left open anywhere. Use predict()."
RULES += [
    _data(
        "entry, tvc cuts",
        "{model} cannot fit intervals together with delayed entry or tvc(). Use "
        "ParametricCure, with dist=Spline() for a flexible curve.",
        when="inexact times",
        unless=f"{PARAMETRIC}, smoother",
    ),
    _data(
        "breslow ties",
        "An interval has no tie to break, so {asked} has no meaning. Leave out ties.",
    ),
    Rule(
        "fit_test",
        "With intervals, fit_test needs ParametricCure. Use that, or plot_survival(km=True).",
        when="inexact times",
        unless=PARAMETRIC,
    ),
    Rule("undetermined", _DETERMINED, unless="step baseline"),
    Rule("undetermined", _DETERMINED, unless="inexact times"),
    Rule(
        "elastic net, other methods, ph_test, schoenfeld, known baseline",
        "{asked} needs the time of each event, and some are only known to lie in an interval. Use "
        "fit() with its default method; or ParametricCure, with tvc(x, df=1) to test an effect.",
        when="inexact times",
        unless=f"{PARAMETRIC}, smoother",
    ),
]

# A chance of the event at time 0
RULES += [
    _data("zero", "{model} takes no {asked}. Use ParametricCure.", unless=PARAMETRIC),
    _data(
        "entry, episodes, background, random effects",
        "zero= has no form for delayed entry, episodes, a background hazard or random effects. "
        "Leave out zero= and the events at time 0: the fit is then of those who outlast time 0.",
        when="zero",
    ),
    _data(
        "three statuses",
        "With zero=, an event before its time may have come at 0 or later. Say which, with "
        "Surv(left, right, type='interval'): from 0 to 0 is at once, and from 0 to more is later.",
        when="zero",
    ),
    Rule(
        "firth, elastic net",
        "{asked} has no form for zero=. Use fit(), with normal priors in prior= to hold "
        "coefficients back.",
        when="zero",
    ),
    Rule(
        "latency_test, probability plot",
        "{asked} has no form for zero=. Fit the rows with a time above 0 without zero=, which "
        "gives the same curve after time 0, and check that fit.",
        when="zero",
    ),
    Rule(
        "competing, overall(), floor",
        "A fit with zero= cannot be joined to other causes, since its event at time 0 has no "
        "hazard. Fit the rows with a time above 0, without zero=.",
        when="zero",
    ),
]

# Options and kinds of data
RULES += [
    _data(
        "episodes",
        "{model} cannot fit episodes ({asked}). Use CoxMixtureCure.",
        unless=f"{COX}, {ODDS}, {PARAMETRIC}",
    ),
    _data(
        "entry",
        "{model} cannot fit delayed entry or episodes. Use CoxMixtureCure or ParametricCure.",
        unless="likelihood",
    ),
    _data(
        "intervals",
        "{model} cannot fit interval censoring. Use CoxMixtureCure or ParametricCure.",
        unless="likelihood",
    ),
    _data(
        "three statuses",
        "{model} cannot fit three-status data. Use NonparametricCure, SingleIndexCure or "
        "ParametricCure.",
        unless=f"{NONPARAMETRIC}, {INDEX}, {PARAMETRIC}",
    ),
    _data(
        "strata",
        "{model} has no free baseline for strata() to split. Write C({asked}) for a factor, or use "
        "CoxMixtureCure.",
        unless="step baseline",
    ),
    _data(
        "offset",
        "offset() needs a likelihood, which {model} lacks. Use CoxMixtureCure.",
        unless="likelihood",
    ),
    _data(
        "threshold",
        "{model} takes no threshold=, since its curve goes on for ever. Use CoxMixtureCure; or for "
        "the share who are event-free at that time, predict(data, 'survival', times=...).",
        when=PARAMETRIC,
    ),
    _data(
        "discrete ties",
        "{model} takes no ties=. For times that are grouped, use CoxMixtureCure; or ParametricCure "
        "with Surv(left, right, type='interval').",
        unless="step baseline",
    ),
    _data(
        "threshold",
        "With kind='standard' nobody is cured, so there is no threshold=. Leave one of them out.",
        when="standard",
    ),
    _data(
        "standard, promotion",  # these classes lack the keyword, so its value is never read
        "{model} takes no {asked}. For a model without cure, use CoxMixtureCure(kind='standard'). "
        "For parametric promotion time, use ParametricCure(kind='promotion').",
        unless=f"{COX}, {ODDS}, {ADDITIVE}, {PARAMETRIC}",
    ),
    _data(
        "promotion",
        "{model} takes no {asked}. Use PromotionTimeCure, or ParametricCure(kind='promotion').",
        unless=PARAMETRIC,
    ),
    _data(
        "background, shape, dist",
        "{model} takes no {asked}. Use ParametricCure.",
        unless=PARAMETRIC,
    ),
    _data(
        "shape",
        "A spline has no shape parameter for shape= to act on. Use a named dist, such as "
        "'gengamma', or fit each group by itself.",
        when="spline",
    ),
    _data(
        "episodes",
        "Episodes (subject=) need terms that multiply the hazard. Use dist='weibull', "
        "'exponential' or 'gompertz', or Spline(scale='hazard').",
        when="not proportional",
    ),
    _data(
        "episodes",
        "subject= is for episodes, written Surv(start, stop, event). For other rows that share a "
        "subject, use fit(cov_type='cluster', cov_kwds={{'groups': {asked}}}).",
        when="intervals, three statuses, no start",
    ),
    _data(
        "standard",
        "A bounded spline ends at its last knot, so it needs a cured group. Use kind='promotion', "
        "or Spline(scale='hazard') for a standard model.",
        when="bounded spline",
    ),
    Rule("firth, elastic net", _NEEDS_LIKELIHOOD % "{model}", unless="likelihood"),
    Rule(
        "pseudo, known baseline",
        "With kind='standard' nobody is cured, and Breslow's is the only baseline. Use fit() and "
        "results.baseline().",
        when="standard",
    ),
    Rule("firth", _NEEDS_LIKELIHOOD % "method='pseudo'", when="pseudo"),
    Rule(
        "pseudo",
        "method='pseudo' has no form for delayed entry, episodes, strata or offsets. Use "
        "method='newton'.",
        when="entry, episodes, strata, offset",
    ),
    Rule(
        "pseudo",
        "method='pseudo' has no form for ties='discrete'. Use method='newton'.",
        when="discrete ties",
    ),
    Rule(
        "index likelihood",
        "method='likelihood' fits one index to right-censored times. For several indices or three "
        "statuses, use method='least_squares'.",
        when="several indices, inexact times",
    ),
    Rule(
        "index likelihood",
        "method='likelihood' heeds only the events, and chooses its own smoothness. Leave out "
        "focus= and index_bandwidth=, or use method='least_squares'.",
        when="focus, index bandwidth",
    ),
]

# Errors, likelihoods and tests
RULES += [
    Rule("likelihood, aic, lr_test, profile", _NO_LIKELIHOOD, unless="likelihood"),
    _data(
        "compare",
        "{asked} has no likelihood to compare. Use results.score() instead.",
        unless="likelihood",
    ),
    Rule("latency_test", _ONLY_MIXTURES, when=f"{PROMOTION}, smoother, standard, promotion"),
    Rule("ph_test, schoenfeld", _NEEDS_HAZARD_RATIOS, unless="step baseline"),
    Rule("ph_test, schoenfeld", _NEEDS_HAZARD_RATIOS, when="pseudo, no hazard ratios"),
    Rule("index_test", "{model} has no index to test; SingleIndexCure has.", unless=INDEX),
    Rule(
        "cure_test",
        "cure_test needs a parametric mixture: a free-form curve can imitate any plateau. Fit "
        "ParametricCure with a formula that ends in | 1, or see check_follow_up().",
        unless=PARAMETRIC,
    ),
    Rule(
        f"errors, limits, bootstrap, pool, profile, {_BY_LIKELIHOOD}, {_TESTS}",
        "{asked} is not available after fit_regularized, whose estimates are chosen and shrunk, "
        "and have no standard errors or tests. Use predict() and score(); for intervals, use fit() "
        "with terms chosen on other data.",
        when="elastic net",
    ),
    Rule(
        "errors",
        "This fit has estimates alone. Fit again without cov_type=None, or use results = "
        "results.bootstrap().",
        when="no errors",
    ),
    Rule(
        f"{_BY_LIKELIHOOD}, cure_test",
        "{asked} needs the maximum of the likelihood, which penalty='firth' moves. Use the fit's "
        "pvalues or wald_test_terms(), or compare results.score().",
        when="firth",
    ),
    Rule(
        _BY_LIKELIHOOD,
        "{asked} needs a true likelihood, which a fit with sampling weights does not have. Use "
        "wald_test() or wald_test_terms(), or compare results.score().",
        when="sampling",
    ),
    Rule(
        "profile",
        "Profile limits need a true likelihood, which a fit with sampling weights does not have. "
        "Use conf_int(), or results.bootstrap().conf_int().",
        when="sampling",
    ),
    Rule(
        "cure_test",
        "cure_test needs a mixture whose incidence is a constant, since only then is its null law "
        "known. Fit kind='mixture' with a formula that ends in | 1.",
        when="standard, promotion, incidence terms",
    ),
    Rule(
        "cure_test",
        "cure_test needs a named distribution: a spline can imitate any plateau, and a bounded one "
        "presumes it. Use dist='weibull' or the like.",
        when="curved spline",
    ),
    Rule(
        "cure_test",
        "cure_test is a likelihood-ratio test, which does not hold under sampling weights. See the "
        "interval of the cure fraction in summary().",
        when="sampling",
    ),
    Rule("latency_test, simulation", _FROM_ZERO, when=f"{_NOT_FROM_ZERO}, life table"),
    Rule(
        "fit_test",
        "fit_test follows each subject from time zero, so it has no meaning under delayed entry, "
        "episodes or a background hazard.",
        when="entry, episodes, background, life table",
    ),
    Rule("cox_snell plot", _FROM_ZERO, when=_NOT_FROM_ZERO),
    Rule(
        "score",
        "{asked} compares the whole chance of the event with known event times, so it has no "
        "meaning under interval or left censoring. A background hazard must be a life table.",
        when="inexact times, background",
    ),
    Rule(
        "fit_test",
        "fit_test simulates each subject, but not how they were sampled, so it takes no sampling "
        "weights. A mixture has latency_test(), and any fit has plot_residuals().",
        when="sampling",
    ),
    Rule(
        "fit_test",
        "This model is Kaplan-Meier's or Beran's curve, so it assumes nothing to test.",
        when="no coefficients, nothing assumed",
    ),
    Rule(
        "wald_test",
        "There are no coefficients to test. Use get_margeff(variable).",
        when="no coefficients",
    ),
    Rule(
        "influence",
        "Influence is measured in standard errors of the coefficients, and this fit has none. See "
        "residuals().",
        when="no coefficients, singular",
    ),
    Rule(
        "residuals, latency residuals",
        "Residuals compare an event at a known time with the model's whole hazard, so they have no "
        "meaning under interval or left censoring. With a background hazard they need a life "
        "table, and a kind other than 'latency'.",
        when="inexact times, background",
    ),
    Rule(
        "latency residuals",
        "Residuals of the uncured compare an event at a known time with their whole hazard, which "
        "a life table adds to. Use a kind other than 'latency'.",
        when="life table",
    ),
    Rule(
        "posterior",
        "With a background hazard an event does not show who was uncured.",
        when="background",
    ),
]

# Terms with a penalty of their own
_UNSHRUNK = "Write ns(x, df=3) in place of s(x), and C(g) in place of (1|g)."
RULES += [
    _data(
        "shrunk terms",
        "{asked} needs a likelihood, which {model} lacks. Use CoxMixtureCure.",
        unless="likelihood",
    ),
    Rule(
        "firth, other methods",
        "{asked} cannot choose how far to shrink a smooth term or a random effect. Use fit(), with "
        f"its default method and no penalty. Or keep it, with other terms: {_UNSHRUNK}",
        when="shrunk terms",
    ),
    Rule(
        "profile",
        "Profile limits need the maximum of the likelihood, which a smooth term or a random effect "
        "moves. Use conf_int().",
        when="shrunk terms",
    ),
    Rule(
        "lr_test",
        "{asked} has no known law when the data choose how far to shrink a smooth term or a random "
        "effect. Use wald_test_terms(), or rank the fits with compare().",
        when="shrunk terms",
    ),
    Rule(
        "pool, fit_test, latency_test, ph_test, cure_test",
        "{asked} does not allow for the penalty of a smooth term or a random effect. " + _UNSHRUNK,
        when="shrunk terms",
    ),
    Rule(
        "competing",
        "The fit of {asked} has a smooth term or a random effect, for whose penalty the joint "
        f"errors of competing causes do not allow. {_UNSHRUNK}",
        when="shrunk terms",
    ),
    Rule(
        "combined terms",
        "In combine_terms, {asked} includes a smooth term or a random effect, whose test cannot be "
        "joined to others. Leave it out, and read that term's own row.",
    ),
]

# Priors. The trait "prior" is for one that is a distribution, and "fixed values" for numbers.
RULES += [
    Rule("priors", _NEEDS_LIKELIHOOD % "{model}", unless="likelihood"),
    Rule("priors", _NEEDS_LIKELIHOOD % "method='pseudo'", when="pseudo"),
    Rule(
        "priors",
        "penalty='firth' is itself a prior on all coefficients, and does not go with {asked}. "
        "Leave out penalty, and give a normal prior to any coefficient that runs off.",
        when="firth",
    ),
    Rule(
        "prior",
        "A prior is weighed against a true likelihood, which a fit with sampling weights does not "
        "have. Fix the value with a number, and try several.",
        when="sampling",
    ),
    Rule(
        "empirical errors, bootstrap, competing",
        "{asked} takes its errors from how the rows vary, and so would count a prior as certain "
        "and give intervals that are too narrow. Use one fit, with cov_type='nonrobust'; or fix "
        "the value with a number, and try several.",
        when="prior",
    ),
    Rule(
        f"{_BY_LIKELIHOOD}, fit_test, latency_test",
        "{asked} needs the maximum of the likelihood, which a prior moves. Fit without prior=, or "
        "with numbers alone in it; or compare results.score().",
        when="prior",
    ),
    Rule(
        "profile, llnull, cure_test, ph_test",
        "{asked} is not available with priors or fixed values. Fit without prior=; or use this "
        "fit's conf_int() and wald_test_terms().",
        when="prior, fixed values",
    ),
]

# Competing causes
RULES += [
    Rule(
        "cause",
        "One fit has one event. For several causes, join their fits with curemodels.competing(); "
        "or with a life table, use results.overall().",
    ),
    Rule(
        "unseen cause",
        "The data do not show which deaths are excess and which expected, so a cause cannot be "
        "scored. Leave out cause, to score death from all causes.",
    ),
    _data(
        "competing",
        "Competing causes need each event's time and no background, which the fit of {asked} does "
        "not have. Fit Surv(time, event); or with a life table, use results.overall().",
        when="inexact times, background, life table",
    ),
    Rule(
        "overall()",
        "overall() needs a life table. For a fit to all causes, give the least hazard, as in "
        "overall(table.match(...)); or fit ParametricCure with background=table.match(...).",
        unless="life table",
    ),
    Rule(
        "floor",
        "This fit is already net of a background, so {asked} would count it twice. Fit with "
        "background=table.match(...), and call overall() with nothing.",
        when="life table, background",
    ),
    Rule(
        "floor",
        "{asked} takes the greater of two hazards, and the step curve of {model} has none. Fit "
        "ParametricCure; with dist=Spline() it is nearly as free.",
        unless=PARAMETRIC,
    ),
    Rule(
        "floor",
        "{asked} has no form for episodes or random effects. Fit one row for each subject, with "
        "C(g) in place of (1|g).",
        when="episodes, random effects",
    ),
    Rule(
        "survival, cumhaz, hazard, rmst, time_to_cure, expected, overall, life_expectancy, "
        "years_lost",
        "{asked} is about all causes together, so leave out cause. For one cause, ask for "
        "which='failure'; or for its own hazard, ask its own fit.",
        when="one cause",
    ),
    Rule(
        "expected, overall, life_expectancy, years_lost, baseline, index, censoring",
        "{asked} belongs to one cause's own fit, so ask that. Here which='survival' and 'rmst' are "
        "already from all causes.",
        when="joint",
    ),
    Rule(
        "coefficient plot",
        "Each cause has its own coefficients. Draw them with "
        "results.fits[results.causes[0]].plot_coefficients(), and so on for each fit.",
        when="joint",
    ),
]

# Averages of fits
RULES += [
    Rule(
        "baseline, index, censoring, coefficient plot",
        "Each fit of an average has its own {asked}, so ask one of results.fits.",
        when="average",
    ),
    Rule(
        "one life table",
        "{asked} needs every fit of an average to have the same life table. Use its "
        "overall(background), which holds the fits to all causes to that table too.",
    ),
]

# Predictions, figures and other members
RULES += [
    Rule(
        "expected, overall, life_expectancy, years_lost",
        "{asked} needs a life table. Fit ParametricCure with background=table.match(...), from a "
        "LifeTable.",
        unless="life table",
    ),
    Rule(
        "hazard",
        "This model estimates a step curve, which has no hazard. Use which='cumhaz', or fit "
        "ParametricCure.",
        unless=PARAMETRIC,
    ),
    Rule(
        "rmst, mean",
        "The times include negative ones, so no mean from zero exists.",
        when="negative times",
    ),
    Rule(
        "average of times", "An average of {asked} describes nobody. Use which='rmst', with times."
    ),
    Rule(
        "average hazard given",
        "A hazard is already that of those who are event-free at its time. Leave out given.",
    ),
    Rule(
        "baseline",
        "A kernel model has no baseline, since each covariate value has its own curve. Use "
        "predict(data, which='latency', times=...).",
        when="smoother",
    ),
    Rule(
        "known baseline",
        "This baseline has no form for delayed entry, episodes, strata or offsets. Use "
        "results.baseline().",
        when="entry, episodes, strata, offset",
    ),
    Rule(
        "known baseline",
        "These errors do not allow for sampling weights. Use results.baseline().",
        when="sampling",
    ),
    Rule("band", "{asked} have pointwise intervals only.", when="averaged, pooled"),
    Rule(
        "band",
        "Simultaneous bands come from replicates; use results = results.bootstrap().",
        unless="bootstrap",
    ),
    _data(
        "random effects",
        "Sampling weights bias the variance of a random effect. Drop the term, and pass its column "
        "as groups to fit(cov_type='cluster', cov_kwds={{'groups': ...}}).",
        when="sampling",
    ),
    Rule(
        "random results",
        "{asked} needs a random effect. Add one to the formula, as in age + (1|centre).",
        unless="random effects",
    ),
    Rule(
        "average over levels",
        "A subject moves between an unseen level of {asked} and one that the fit saw, so no one "
        "effect can be averaged. Give all of its episodes known levels, or all one new level.",
    ),
    Rule(
        "resampled levels",
        "With random effects every level needs some weight in each replicate, and resampling "
        "leaves some out. Use weights='bayesian'.",
    ),
    _data(
        "dense levels",
        "This needs a column for each level of a factor, and {asked} are too many. Merge levels, "
        "or use a sample of the rows.",
    ),
    Rule("replicates", "These results have no replicates. Use results = results.bootstrap()."),
    Rule("path", "Only the results of model.fit_regularized(alpha) have a path."),
    Rule("index", "{model} has no index for {asked}. Fit SingleIndexCure.", unless=INDEX),
    Rule(
        "censoring",
        "{asked} is a kernel model's curve of censoring. Fit NonparametricCure.",
        unless="smoother",
    ),
    Rule(
        "censoring",
        "{asked} needs each row's own time of censoring, which three statuses or a threshold hide. "
        "Fit Surv(time, event), without threshold=.",
        when="inexact times, threshold",
    ),
    Rule("bandwidth", "{model} smooths nothing, so it has no bandwidth.", unless="smoother"),
    Rule(
        "remove_data",
        "{model} needs the rows of the fit, from which it computes every curve, so they cannot be "
        "removed.",
        when="smoother",
    ),
    Rule(
        "rows",
        "This needs the rows of the fit, which remove_data() dropped. Pass data where the method "
        "takes it, or fit again.",
    ),
    Rule("levels", "The rows were removed, so give the values=[...] of {asked}."),
    Rule(
        "at_risk",
        "Some events are only known to lie in an interval, so the numbers at risk are not known. "
        "Leave out at_risk.",
        when="inexact times",
    ),
    Rule(
        "km",
        "No curve without a model can be set beside this one, so leave out km. Such a curve "
        "describes everyone, from all causes or net of a life table. With intervals there is none "
        "for a hazard, net survival or late entry; rank the fits with compare().",
    ),
    Rule(
        "probability plot",
        "{model} has no named distribution, and so no probability paper. Use plot_survival(), or "
        "fit ParametricCure.",
        unless=PARAMETRIC,
    ),
    Rule(
        "probability plot",
        "{asked} draws a curve without a model, which needs a life table for any background "
        "hazard. Rank the families with compare().",
        when="background",
    ),
    Rule(
        "combined equation",
        "A combination of fits has no one equation. Ask each of results.fits for its own, or "
        "export predict(data, 'survival', times).",
    ),
    Rule(
        "equation",
        "{model} has no named distribution, and so no equation. Fit ParametricCure, or export "
        "predict(data, 'survival', times).",
        unless=PARAMETRIC,
    ),
    Rule(
        "spreadsheet formula",
        "equation() cannot write {asked} as a spreadsheet's formula. Fit without it, or export "
        "predict(data, 'survival', times).",
    ),
    Rule(
        "probability paper",
        "No fixed axes make this family a straight line, as they do the exponential, Weibull, "
        "lognormal and log-logistic. Use plot_survival(which='cumhaz', km=True).",
    ),
    Rule(
        "cure figure",
        "With kind='standard' the model has no cure, so {asked} has nothing to draw. Use "
        "plot_survival(), or fit kind='mixture'.",
        when="standard",
    ),
    Rule("cure plot", "Cure depends on no covariate in this model; summary() gives its value."),
    Rule("forest", "This model has no coefficients to draw. Use plot_cure()."),
    Rule("residual plot", "The model has no covariate to draw against; name a variable."),
    Rule("test plot", "This test's statistic is a single number, with no path to draw."),
    Rule(
        "loglikeobs",
        "{asked} has no likelihood that is a sum of separate rows' terms. For a sandwich, use "
        "fit(cov_type='robust').",
    ),
    Rule("sandwich", "This estimator has no influence functions; use the bootstrap."),
    Rule("bic", "BIC suits neither sampling weights nor L1_wt=0. Use alpha='cv'."),
    Rule("hessian_factor", "A cure model's Hessian is not one weight per row. Use hessian()."),
    Rule("expandparams", "Cure models have no fixed parameters to add or remove."),
    Rule("model.predict", "Predictions need the whole fit. Use model.fit().predict(data)."),
    Rule("initialize", "Results cannot be reinitialised. Fit the model again."),
    Rule(
        "t_test_pairwise",
        "A factor may act on both parts of a cure model, so its levels have no one contrast. Use "
        "get_margeff(variable), or t_test() on the coefficients of one part.",
    ),
]


@dataclass(frozen=True)
class Traits:
    """The traits of a model or of a fit."""

    model: str = ""
    names: frozenset[str] = frozenset()

    @classmethod
    def of(cls, model: type) -> "Traits":
        """Those of a class, which a subclass inherits."""
        ours = [parent.__name__ for parent in model.__mro__ if parent.__name__ in CLASSES]
        return cls(model.__name__, frozenset(t for name in ours for t in (name, *CLASSES[name])))

    def __contains__(self, name: str) -> bool:
        return name in self.names

    def plus(self, names: Iterable[str] | dict[str, object]) -> "Traits":
        """These traits and some more; of a dict, the keys whose values are true."""
        more = (n for n in names if names[n]) if isinstance(names, dict) else names
        return Traits(self.model, self.names.union(more))

    def refusal(self, feature: str, asked: str = "") -> Exception | None:
        """The error with which a feature is refused, if it is."""
        for rule in _BY_FEATURE.get(feature, ()):
            if rule.holds_for(self.names):
                return rule.error(rule.message.format(model=self.model, asked=asked or feature))
        return None

    def require(self, feature: str, asked: str = "") -> None:
        """Raise that error."""
        if error := self.refusal(feature, asked):
            raise error

    def check_keyword(self, keyword: str) -> None:
        """Give the remedy for a keyword that this class lacks, if another class has it."""
        if error := self.refusal(KEYWORDS.get(keyword, ""), f"{keyword}="):
            raise KeywordError(str(error))


def refusal(feature: str, asked: str = "") -> Exception:
    """The error for a feature that the caller knows to be missing."""
    error = Traits().refusal(feature, asked)
    assert error is not None
    return error


_BY_FEATURE: dict[str, list[Rule]] = {}
for _rule in RULES:
    for _feature in _rule.features.split(", "):
        _BY_FEATURE.setdefault(_feature, []).append(_rule)

"""The covariates that a kernel model smooths over."""

from curemodels.formula.dataset import CleanData
from curemodels.formula.terms.algebra import Side
from curemodels.formula.terms.design import Design, Factor
from curemodels.formula.terms.expression import Expression


def smoothing_design(dataset: CleanData) -> Design:
    """The latency terms, and any incidence variable that they omit.

    A kernel needs each variable once: products, splines and second functions of a variable add
    dimensions but no information, so they give way to the variable itself.
    """
    latency = list(dataset.recipe.latency.factors.values())
    incidence = list(dataset.recipe.incidence.factors.values())
    chosen: dict[str, Factor] = {}
    smoothed: set[str] = set()
    bare = {f.expression.columns[0] for f in latency if f.expression.is_column}
    for factor in latency + incidence:
        variables = factor.expression.columns
        as_written = any(factor is f for f in latency) and factor.width == 1
        if any(dataset.columns[name].hasnans for name in variables):
            chosen[factor.name] = factor  # only the term knows what to make of the gaps
            continue
        if set(variables) <= smoothed or (
            not factor.expression.is_column and set(variables) <= bare
        ):
            continue
        if factor.levels is not None or as_written:
            chosen[factor.name] = factor
        else:
            for name in (v for v in variables if v not in smoothed):
                chosen[name] = Factor.learn(name, Expression.of_column(name), dataset.columns)[0]
        if factor.levels is None or factor.expression.is_column:
            smoothed.update(variables)
    side = Side(tuple((name,) for name in chosen))
    return Design.learn(side, chosen, {}, len(dataset)).without_intercept()

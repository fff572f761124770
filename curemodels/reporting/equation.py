"""A parametric fit as named cells and formulas, in the language of Excel.

There a leading minus binds before a power, so no formula here has one before the base of a power.
"""

import itertools
import os
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from curemodels._capabilities import refusal
from curemodels._errors import brief, warn
from curemodels.estimation.parametric.distributions import UserDistribution
from curemodels.estimation.parametric.splines import SplineFamily
from curemodels.formula.terms.design import Design, Factor
from curemodels.inference.fit import Fit

_LONGEST, _MOST_CHOICES = 8192, 254  # Excel's limits on a formula, and on CHOOSE
_LINKS = {
    "logit": "1/(1+EXP(-incidence))",
    "probit": "NORMSDIST(incidence)",
    "cloglog": "1-EXP(-EXP(incidence))",
    "exp": "EXP(incidence)",
    "softplus": "LN(1+EXP(incidence))",
}
# By kind: the name of the link's mean, the chance of cure, and survival from the family's
# survival, or for a promotion time from its distribution function.
_KINDS = {
    "mixture": ("uncured", "1-uncured", "cure+uncured*({})"),
    "promotion": ("theta", "EXP(-theta)", "EXP(-theta*({}))"),
    "standard": ("", "", "{}"),
}
_W = "(LN(t)-location)/EXP({0})"
_GAMMA = f"GAMMADIST(EXP(Q*{_W})/Q^2,1/Q^2,1,TRUE)"
# Survival, where {0} is the first shape.
_FAMILIES = {
    "exponential": "EXP(-t/EXP(location))",
    "weibull": "EXP(-((t/EXP(location))^EXP({0})))",
    "lognormal": f"NORMSDIST(-{_W})",
    "loglogistic": "1/(1+(t/EXP(location))^EXP({0}))",
    "gamma": "1-GAMMADIST(t,EXP({0}),EXP(location),TRUE)",
    "gengamma": f"IF(ABS(Q)<0.00001,NORMSDIST(-{_W}),IF(Q>0,1-{_GAMMA},{_GAMMA}))",
    "gompertz": "EXP(-EXP(location)*IF({0}=0,t,(EXP(MIN({0}*t,500))-1)/{0}))",
}
# The same, where {0} is the spline.
_SCALES = {
    "hazard": "EXP(-EXP({0}+location))",
    "odds": "1/(1+EXP({0}+location))",
    "normal": "NORMSDIST(-({0}+location))",
    "time": "EXP(-EXP({0}))",
    "bounded": "1-EXP(MIN({0},0)*EXP(-location))",
}


@dataclass(frozen=True, repr=False)
class Equation:
    """A fitted survival curve for a spreadsheet, as `CureResults.equation` returns it.

    Attributes
    ----------
    cells : DataFrame
        By name, each cell's ``role``, its ``content`` as it is typed, and its ``meaning``. The
        roles are "input", "parameter", "knot" and "formula". Only the last formula, ``survival``,
        reads the time ``t``.
    covariance, cholesky : DataFrame
        That of the parameters, and its lower triangular factor. The parameters plus the factor
        times independent standard normals are a draw. Both are empty if the fit has no errors.
    """

    cells: pd.DataFrame
    covariance: pd.DataFrame
    cholesky: pd.DataFrame

    def __repr__(self) -> str:
        lines, width = [], max(map(len, self.cells.index))
        for role, cells in self.cells.groupby("role", sort=False):
            lines.append(f"{str(role).capitalize()}s")
            for name, (_, content, meaning) in cells.iterrows():
                note = f"  ({meaning})" if role == "input" or name == "survival" else ""
                lines.append(f"  {name:<{width}}  {content}{note}")
        return "\n".join(lines)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a row for each cell, with the two matrices beside the parameters.

        Parameters
        ----------
        path : str or path
            The file. Its first two columns hold the names and the contents, from which Excel's
            "Create from Selection" makes the named cells.
        """
        matrices = self.covariance.add_prefix("cov_"), self.cholesky.add_prefix("chol_")
        table = pd.concat([self.cells[["content", "role", "meaning"]], *matrices], axis=1)
        table.to_csv(path, index_label="name", encoding="utf-8-sig")


def _unwritable(what: str) -> Exception:
    return refusal("spreadsheet formula", what)


def _typed(value: Any) -> str:
    if isinstance(value, str):
        return '"' + value.replace('"', '""') + '"'
    return str(value).upper() if isinstance(value, bool) else repr(float(value)).removesuffix(".0")


def _sum(parts: Any) -> str:
    return "+".join(parts).replace("+-", "-") or "0"


class _Sheet:
    """The cells so far. Each formula comes after those that it reads."""

    def __init__(self) -> None:
        self.cells: dict[str, tuple[str, Any, str]] = {}
        self._factors: dict[str, str] = {}
        self._inputs: dict[str, str] = {}

    def add(self, wanted: str, role: str, content: Any, meaning: str) -> str:
        """Add a cell under a free name like the one wanted, and return that name."""
        stem = re.sub(r"[^A-Za-z0-9]+", "_", wanted.replace("[T.", "_"))[:200].strip("_")
        taken = {name.lower() for name in self.cells}
        names = itertools.chain([stem], (f"{stem}_{k}" for k in itertools.count(2)))
        name = next(name for name in names if name.lower() not in taken)
        if role == "formula" and len(content := f"={content}") > _LONGEST:
            raise _unwritable(f"{name}, of over {_LONGEST:,} characters,")
        self.cells[name] = role, content, meaning
        return name

    def factor(self, factor: Factor) -> str:
        """The cell of a factor's value, or of its level's number, which is 0 if unknown."""
        if factor.name in self._factors:
            return self._factors[factor.name]
        levels, code = factor.levels or [], factor.expression
        if factor.width > 1 or code.learnt or code.summaries or len(levels) > _MOST_CHOICES:
            raise _unwritable(f"the term {brief(factor.name)}")
        is_wrapped = re.match(r"(C|offset)\(\s*\w+\s*[,)]", factor.name) and len(code.columns) == 1
        label, typed = code.columns[0] if is_wrapped else factor.name, list(map(_typed, levels))
        meaning = f"{label}: one of {', '.join(typed)}" if levels else label
        if label not in self._inputs:  # one cell serves every term that reads the column
            wanted = f"x_{label}" if re.search("[A-Za-z0-9]", label) else "x_value"
            first = f"={typed[0]}" if levels else 0.0
            self._inputs[label] = self.add(wanted, "input", first, f"the value of {meaning}")
        name = self._inputs[label]
        if levels:
            tests = (f"EXACT({name},{v})" if v[0] == '"' else f"({name}={v})" for v in typed)
            number = "+".join(f"{i}*{test}" for i, test in enumerate(tests, 1))
            name = self.add(f"level{name[1:]}", "formula", number, f"the place of {name}")
        self._factors[factor.name] = name
        return name

    def columns(self, design: Design | None) -> list[list[str]]:
        """For each column of a design, the formulas whose product it is."""
        found: list[list[str]] = []
        for term in design.terms if design else []:
            if term.penalty is not None or term.spline:
                raise _unwritable(f"the term {brief(term.name)}")
            for piece in term.pieces:
                parts = []
                for name, contrast in piece:
                    cell = self.factor(design.factors[name])  # type: ignore[union-attr]
                    codes = (
                        [] if contrast is None else [",".join(map(_typed, c)) for c in contrast.T]
                    )
                    parts.append([f"CHOOSE({cell},{each})" for each in codes] or [cell])
                found += map(list, itertools.product(*reversed(parts)))
        return found

    def spline(self, dist: SplineFamily, shapes: list[str]) -> str:
        """Survival, by Royston and Parmar's basis, whose coefficients follow from the shapes."""
        knots = [
            self.add(f"knot_{j}", "knot", float(knot), "a knot, in the fit's unit of time")
            for j, knot in enumerate(dist.breaks)
        ]
        logs = [self.add(f"log_{k}", "formula", f"LN({k})", "its logarithm") for k in knots]
        at, (low, *inner, high), scale = dist.knots, logs, dist.spline.scale
        cubes = np.maximum(at[:, None] - at, 0) ** 3
        curved = cubes[:, 1:-1] - cubes[:, :1] * (at[-1] - at[1:-1]) / (at[-1] - at[0])
        matrix = np.linalg.solve(np.column_stack([at**0, at, curved]), dist.basis(at))
        u = "(LN(t)-location)" if scale == "time" else "LN(t)"
        basis = ["", f"*{u}"] + [
            f"*(MAX({u}-{k},0)^3-(({high}-{k})*MAX({u}-{low},0)^3"
            f"+({k}-{low})*MAX({u}-{high},0)^3)/({high}-{low}))"
            for k in inner
        ]
        parts = []
        for j, (row, function) in enumerate(zip(matrix, basis, strict=True)):
            gamma = _sum(f"{_typed(m)}*{shape}" for m, shape in zip(row, shapes, strict=True))
            parts.append(self.add(f"gamma_{j}", "formula", gamma, "a coefficient") + function)
        curve = _SCALES[scale].format(_sum(parts))
        return f"IF(t>={knots[-1]},0,{curve})" if dist.is_bounded else curve


def _distribution(survival: str, theta: float) -> str:
    """One minus survival, with the digits that a factor as large as ``theta`` needs."""
    if survival.startswith("NORMSDIST(-"):
        return survival.replace("-", "", 1)
    if theta > 1e10:  # the subtraction would then cost survival its sixth decimal
        raise _unwritable("a promotion time that cures nobody (kind='standard' does that)")
    return f"1-({survival})"


def _matrices(fit: Fit, names: list[str]) -> list[pd.DataFrame]:
    """The covariance and its Cholesky factor, in which a fixed parameter has zeros."""
    if not fit.has_errors:
        return [pd.DataFrame(), pd.DataFrame()]
    covariance = np.array(fit.cov_params)
    factor, free = np.zeros_like(covariance), np.ix_(*[covariance.diagonal() != 0] * 2)
    try:
        factor[free] = np.linalg.cholesky(covariance[free])
    except np.linalg.LinAlgError:
        factor[:] = np.nan
    if not np.isfinite(factor).all():
        warn("The covariance is not positive definite, so its Cholesky factor is NaN.")
    return [pd.DataFrame(matrix, names, names) for matrix in (covariance, factor)]


def equation_of(fit: Fit) -> Equation:
    """The cells that give a parametric fit's survival."""
    fit.require("equation")
    model: Any = fit.estimator
    dist, study, sheet = model.dist, fit.study, _Sheet()
    if isinstance(dist, UserDistribution):
        raise _unwritable(f"your own dist, {dist.name},")
    if model.has_cure and model.link.name not in _LINKS:
        raise _unwritable("your own link")
    if fit.estimate.problem:
        warn("The fit did not converge, so its equation and covariance are not to be trusted.")
    unit = study.recipe.population.unit if study.recipe.population else "the unit of the fit"
    sheet.add("t", "input", 1.0, f"the time, in {unit}")
    names = [
        sheet.add(n, "parameter", float(v), f"the estimate of {n}") for n, v in fit.params.items()
    ]

    def predictor(part: str, offset: str = "") -> list[str]:
        block = fit.blocks[part]
        assert isinstance(block.design, Design)
        own = zip(names[block.place], sheet.columns(block.design), strict=True)
        offsets = sheet.columns(study.recipe.others.get(offset))
        return ["*".join([name, *column]) for name, column in own] + [c[0] for c in offsets if c]

    mean, cure, survival = _KINDS[model.kind]
    if model.has_cure:
        sheet.add("incidence", "formula", _sum(predictor("incidence", "x_offset")), "its predictor")
        sheet.add(mean, "formula", _LINKS[model.link.name], "the inverse link of that")
        if not model.zero:
            sheet.add("cure", "formula", cure, "the chance of cure")
    start = "IF(t<=0,1,{})"
    if model.zero:
        sheet.add("zero", "formula", _sum(predictor("zero")), "the log odds of the event at time 0")
        sheet.add("instant", "formula", "1/(1+EXP(-zero))", "the chance of the event at time 0")
        start, survival = f"IF(t<0,1,(1-instant)*{start})", survival.replace("cure+", f"{cure}+")
        if model.has_cure:
            sheet.add("cure", "formula", f"(1-instant)*({cure})", "the chance of cure")
    location, block = predictor("latency", "z_offset"), fit.blocks["latency"]
    if not (block.scaling.intercept or block.centred_in):  # nothing has taken up the centring
        centres = zip(names[block.place], block.scaling.center, strict=True)
        location += [f"{_typed(-centre)}*{name}" for name, centre in centres if centre]
    location += [_typed(-study.scalings.offset_centre)] if study.scalings.offset_centre else []
    sheet.add("location", "formula", _sum(location), "the latency's predictor")
    shapes = names[fit.blocks["shape"].place]
    if "shape terms" in fit.blocks:
        total = _sum([shapes[0], *predictor("shape terms")])
        shapes[0] = sheet.add(f"own_{shapes[0]}", "formula", total, "the shape with its terms")
    if not isinstance(dist, SplineFamily):
        curve = _FAMILIES[dist.name].format(*shapes)
    elif dist.decreasing_span(model.shapes(fit.estimate)):
        raise _unwritable("a spline that falls, which predictions hold level,")
    else:
        curve = sheet.spline(dist, shapes)
    if model.kind == "promotion":
        curve = _distribution(curve, model.link.mean(fit.estimate.params[:1])[0])
    meaning = "relative survival, net of the background" if study.has_background else "survival"
    sheet.add("survival", "formula", start.format(survival.format(curve)), f"{meaning} at t")
    cells = pd.DataFrame.from_dict(sheet.cells, "index", columns=["role", "content", "meaning"])
    roles = ["input", "parameter", "knot", "formula"]
    cells = cells.sort_values("role", key=lambda role: role.map(roles.index), kind="stable")
    return Equation(cells, *_matrices(fit, names))

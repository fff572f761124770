"""Format 2, written down. The keywords are the keys of a file, and never change.

If a field is renamed, its `Key` gets the new ``attribute``. A new key needs a ``default``.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from curemodels._errors import Doubt
from curemodels.estimation.core import Estimate, Search, Settings
from curemodels.estimation.core.covariance import MarkovCovariance
from curemodels.estimation.core.design import Scaling
from curemodels.estimation.core.estimator import Prior
from curemodels.estimation.core.many_levels import SplitCovariance
from curemodels.estimation.core.sample import CovariatePaths
from curemodels.estimation.kernel.correction import Correction, Undersmoothing
from curemodels.estimation.parametric.knots import Spline
from curemodels.formula.episodes import Earlier
from curemodels.formula.frames.numerals import Marks
from curemodels.formula.frames.readings import Reading
from curemodels.formula.outcome import Outcome
from curemodels.formula.recipe import Recipe
from curemodels.formula.response import Surv
from curemodels.formula.standard import Scalings
from curemodels.formula.study import Counts, Study, TimeScale
from curemodels.formula.terms.design import Design, Factor, Term
from curemodels.formula.terms.expression import Expression
from curemodels.inference.bootstrap import Replicates
from curemodels.inference.delta import CoefficientsOnly
from curemodels.inference.fit import PenaltyPath
from curemodels.population.matching import PER_YEAR, Match
from curemodels.population.rates import Rates
from curemodels.storage.frames import COLUMN, INDEX
from curemodels.storage.kinds import (
    ANY,
    FLAG,
    NUMBER,
    TEXT,
    TEXTS,
    WHOLE,
    Context,
    Key,
    Kind,
    array,
    callers,
    choice,
    converted,
    if_any,
    many,
    named,
    nested,
    one_of,
    optional,
    plain,
    record,
    sized,
)
from curemodels.storage.matrices import matrix

# What patsy's transforms learn, by the file's names for it.
_LEARNT = {
    "sum": "_sum",
    "count": "_count",
    "rows": "current_n",
    "mean": "current_mean",
    "squares": "current_M2",
    "degree": "_degree",
    "all_knots": "_all_knots",
    "basis": "_name",
    "cyclic": "_cyclic",
    "constraints": "_constraints",
}


def learnt_as_stored(state: Mapping[str, Any]) -> dict[str, Any]:
    """A transform's state. One of the caller's own keeps its names, after a dot."""
    ours = {theirs: name for name, theirs in _LEARNT.items()}
    return {ours.get(name, f".{name}"): value for name, value in state.items()}


def _learnt(state: Mapping[str, Any]) -> dict[str, Any]:
    return {name[1:] if name[0] == "." else _LEARNT[name]: value for name, value in state.items()}


def _design(factors: dict[str, Factor], terms: list[Term]) -> Design:
    for term in terms:
        widths = []
        for piece in term.pieces:
            if any(m is not None and len(m) != len(factors[f].levels or []) for f, m in piece):
                raise ValueError(f"the coding of {term.name} does not fit its levels")
            sizes = (factors[f].width if m is None else m.shape[1] for f, m in piece)
            widths.append(math.prod(sizes))
        if sum(widths) != len(term.columns):
            raise ValueError(f"the coding of {term.name} does not fit its columns")
    return Design(factors, terms)


def _response(**state: Any) -> Surv:
    response = Surv.__new__(Surv)
    vars(response).update(state)
    return response


def _columns(design: Design) -> int:
    return len(design.columns)


def _scaling(axis: str) -> Kind:
    return record(Scaling, center=array("f", axis), scale=array("f", axis), intercept=FLAG)


def _doubts(texts: Any, context: Context) -> list[Doubt]:
    return [Doubt(context.codes.get(text, ""), text) for text in TEXTS.load(texts, context)]


DOUBTS = Kind(lambda doubts: [doubt.text for doubt in doubts], _doubts, stored_as=TEXTS)
_BY_ROW, _NAMES = array("f", "rows"), converted(TEXTS, sorted, set)
_NUMBERS = converted(many(NUMBER), list, tuple)
EXPRESSION = record(
    Expression,
    code=TEXT,
    columns=TEXTS,
    namespace=callers(),
    learnt=named(converted(plain(dict), learnt_as_stored, _learnt)),
    as_text=_NAMES,
    as_factor=_NAMES,
    summaries=Key(named(ANY), default={}),
    plain_labels=Key(FLAG, default=False),
    by_row=if_any(FLAG),
)
_CODING = record(
    lambda **c: (c["factor"], c["contrast"]), factor=TEXT, contrast=optional(array("fi", "_", "_"))
)
_PIECE = many(converted(_CODING, lambda c: {"factor": c[0], "contrast": c[1]}, tuple))
SPLINE = record(Spline, df=WHOLE, knots=many(NUMBER), scale=TEXT)
_FACTOR = record(
    Factor,
    name=TEXT,
    expression=EXPRESSION,
    levels=optional(many(ANY)),
    width=WHOLE,
    groups=if_any(many(ANY)),
)
_TERM = record(
    Term,
    name=TEXT,
    columns=TEXTS,
    pieces=many(_PIECE),
    penalty=if_any(array("f", "_", "_")),
    cuts=Key(_NUMBERS, default=[]),
    spline=if_any(SPLINE),
    is_coded=Key(FLAG, default=False),
)
DESIGN = record(_design, factors=named(_FACTOR), terms=many(_TERM))
READINGS = named(
    record(
        Reading,
        kind=choice("integers", "numbers", "booleans", "dates", "durations", "labels", "unknown"),
        marks=Key(converted(TEXTS, list, lambda marks: Marks(*marks)), default=[".", ""]),
        levels=if_any(many(ANY)),
        ordered=Key(FLAG, default=False),
    )
)
RATES = record(
    Rates,
    hazards=array("f", "_", "_", "_"),
    first_age=WHOLE,
    first_year=optional(WHOLE),
    is_open=FLAG,
    by=TEXTS,
    cells=many(TEXTS),
)


def _match(age: Any, date: Any, one_age: Any, one_date: Any, **others: Any) -> Match:
    return Match(age=one_age if age is None else age, date=date or one_date, **others)


def _match_as_stored(match: Match) -> dict[str, Any]:
    found = dict(vars(match))
    for name in ("age", "date"):
        is_column = isinstance(value := found[name], str)
        found[name], found[f"one_{name}"] = (value, None) if is_column else (None, value)
    return found


_MATCH = record(
    _match,
    rates=RATES,
    age=optional(TEXT),
    date=optional(TEXT),
    by=TEXTS,
    unit=choice(*PER_YEAR),
    one_age=if_any(NUMBER),
    one_date=if_any(NUMBER),
    shares=Key(named(named(NUMBER)), default={}),
    smr=Key(NUMBER, default=1.0),
)
MATCH = converted(_MATCH, _match_as_stored, lambda match: match)
RECIPE = record(
    Recipe,
    latency=sized(DESIGN, "latency columns", _columns),
    incidence=sized(DESIGN, "incidence columns", _columns),
    readings=READINGS,
    outcome=record(Outcome, expressions=many(EXPRESSION), type=TEXT, readings=READINGS),
    array_columns=optional(many(TEXTS)),
    weights=if_any(TEXT),
    others=Key(named(DESIGN), default={}),
    population=if_any(MATCH),
    subject=if_any(TEXT),
)
STUDY = record(
    nested(Study, scalings=Scalings, time=TimeScale, counts=Counts),
    formula=optional(TEXT),
    recipe=RECIPE,
    x_scaling=Key(_scaling("incidence columns"), "scalings.incidence"),
    z_scaling=Key(_scaling("latency columns"), "scalings.latency"),
    time_name=Key(TEXT, "time.name"),
    in_days=Key(FLAG, "time.in_days"),
    time_unit=Key(NUMBER, "time.typical"),
    last_time=Key(NUMBER, "time.last"),
    is_plain=Key(FLAG, "counts.is_plain"),
    rows=Key(sized(WHOLE, "rows", int), "counts.rows"),
    dropped=Key(WHOLE, "counts.dropped"),
    nobs=Key(converted(NUMBER, float, float), "counts.nobs"),
    events=Key(NUMBER, "counts.events"),
    checksum=Key(sized(array("f", "sums"), "sums", lambda _: 8), "counts.checksum"),
    notes=DOUBTS,
    doubts=DOUBTS,
    facts=named(TEXT),
    sampled=Key(FLAG, "counts.sampled", False),
    threshold=Key(optional(NUMBER), "time.threshold", None),
    negative_times=Key(FLAG, "time.may_be_negative", False),
    offset_centre=Key(NUMBER, "scalings.offset_centre", 0.0),
    singular=Key(TEXT, default=""),
    episodes=Key(WHOLE, "counts.episodes", 0),
    unseen_until=Key(NUMBER, "time.unseen_until", 0.0),
    shape_scaling=Key(optional(_scaling("shape columns")), "scalings.shape", None),
    zero_scaling=Key(optional(_scaling("zero columns")), "scalings.zero", None),
)
EARLIER = record(
    Earlier,
    owner=array("i", "earlier rows"),
    stop=array("f", "earlier rows"),
    columns=named(sized(COLUMN, "earlier rows")),
    positions=array("iu", "earlier rows"),
)
PATHS = record(
    CovariatePaths,
    first=array("i", "rows"),
    count=array("i", "rows"),
    stop=array("f", "changes"),
    z=matrix("latency columns", "changes"),
    offset=array("f", "changes"),
)
# The designs are stored, and not rebuilt, since that would evaluate the formula while loading.
ROWS = record(
    dict,
    response=record(
        _response,
        names=TEXTS,
        type=choice("right", "interval", "mixed"),
        in_days=FLAG,
        time=_BY_ROW,
        status=_BY_ROW,
        lower=optional(_BY_ROW),
        entry=optional(_BY_ROW),
    ),
    columns=named(sized(COLUMN, "rows")),
    weights=_BY_ROW,
    background=optional(_BY_ROW),
    index=sized(INDEX, "rows"),
    labelled=FLAG,
    positions=array("iu", "rows"),
    x=matrix("incidence columns", "rows"),
    z=matrix("latency columns", "rows"),
    earlier=if_any(EARLIER),
    paths=if_any(PATHS),
    extras=Key(
        named(sized(plain(np.ndarray), "rows", lambda values: values.shape[-1])), "others", {}
    ),
)
_COVARIANCE = array("f", "parameters", "parameters")
_MARKOV = record(
    MarkovCovariance,
    params=_COVARIANCE,
    slope=array("f", "free steps", "parameters"),
    early=array("f", "free steps"),
    late=array("f", "free steps"),
    starts=if_any(array("i", "_")),
)
_COEFFICIENTS = record(CoefficientsOnly, params=_COVARIANCE)
_SPLIT = record(
    lambda **parts: SplitCovariance(slope=np.empty((0, len(parts["params"]))), **parts),
    params=_COVARIANCE,
    border=matrix("parameters", "free steps"),
    early=array("f", "free steps"),
    late=array("f", "free steps"),
    starts=if_any(array("i", "_")),
)
_STORED = one_of(
    split=(SplitCovariance, _SPLIT),
    markov=(MarkovCovariance, _MARKOV),
    coefficients=(CoefficientsOnly, _COEFFICIENTS),
)
PATH = record(
    PenaltyPath,
    alphas=array("f", "alphas"),
    params=array("f", "alphas", "parameters"),
    scores=array("f", "_"),
    criterion=choice("cv", "bic", ""),
    chosen=WHOLE,
    l1=NUMBER,
    shares=array("f", "_"),
)
_CORRECTION = record(Correction, params=array("f", "parameters"), covariance=_COVARIANCE)
_NARROWER = record(Undersmoothing, bandwidth=array("f", "_"))
_FOR_BIAS = one_of(coefficients=(Correction, _CORRECTION), narrower=(Undersmoothing, _NARROWER))
_PRIOR = record(
    Prior,
    name=TEXT,
    family=choice("normal", "beta", "fixed"),
    values=_NUMBERS,
    without=optional(NUMBER),
)
FIT = record(
    dict,
    estimate=record(
        nested(Estimate, search=Search),
        params=array("f", "parameters"),
        times=array("f", "_"),
        nuisance=array("f", "baseline values"),
        bandwidth=array("f", "_"),
        llf=optional(NUMBER),
        iterations=Key(WHOLE, "search.iterations"),
        problem=Key(TEXT, "search.problem"),
        loose=Key(optional(array("f", "_")), "search.direction"),
        method=Key(TEXT, "search.method"),
        strata=if_any(array("i", "baseline values")),
    ),
    settings=record(
        Settings,
        method=TEXT,
        maxiter=WHOLE,
        tol=NUMBER,
        penalty=Key(choice("firth", "elastic net", None), default=None),
        use_t=Key(FLAG, default=False),
        strengths=Key(_NUMBERS, default=[]),
        sd_limits=Key(_NUMBERS, default=[]),
        term_df=Key(_NUMBERS, default=[]),
        priors=Key(converted(many(_PRIOR), list, tuple), default=[]),
    ),
    errors=choice("nonrobust", "robust", "cluster", "bootstrap", None),
    stored=Key(optional(_STORED), "covariance"),
    groups=optional(array("iu", "_")),
    replicates=optional(
        record(
            Replicates,
            params=array("f", "replicates", "parameters"),
            nuisance=array("f", "replicates", "_"),
            failed=WHOLE,
            scheme=TEXT,
        )
    ),
    notes=DOUBTS,
    error_notes=DOUBTS,
    cure=many(plain(np.ndarray)),
    profile=if_any(array("f", "parameters", "_")),
    path=if_any(PATH),
    correction=if_any(_FOR_BIAS),
)
FILE = record(
    dict,
    model=TEXT,
    options=callers(spline=(Spline, SPLINE)),
    study=STUDY,
    rows=optional(ROWS),
    fit=FIT,
    codes=Key(named(TEXT), default={}),
)
# Several fits in one file. Each member is a FILE, whose sizes are checked apart from the others'.
COMBINATION = record(dict, combination=TEXT, options=named(ANY), members=many(plain(dict)))

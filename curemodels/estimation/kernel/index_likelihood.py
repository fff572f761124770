"""One index by penalised partial likelihood. The curves along it stay Beran's.

The working model is a hazard h0(t) exp(g(u)), where u = d'z for whitened covariates z and a unit
vector d, so that u has variance 1. The *link* g is a natural cubic spline with fixed knots t_k,

    g(u) = c_0 u + sum_k c_k phi_k(u),

where the second derivative of phi_k is the hat function that is 1 at t_k. So c_k is g''(t_k), in
proportion to a second difference of B-spline coefficients (Eilers and Marx 1996). The estimate
maximises Cox's partial likelihood, with Breslow's rule for ties, less sum_k c_k ** 2 / (2 s ** 2):

    1. Rank a lattice of directions d by a few Newton steps in c.
    2. From the best few, climb in (c, d) by Newton's method.
    3. At each top, choose s by the Laplace marginal likelihood and climb again, until s stays.
    4. Keep the top with the greatest marginal likelihood.

Every step is a few passes over the rows, and uses only the order of their times.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from curemodels._progress import watch
from curemodels.estimation.core import Array, Estimate, Estimator, Sample, Search, Settings, chunks
from curemodels.estimation.core.covariance import Linearisation
from curemodels.estimation.core.information import Expansion, Factorisation
from curemodels.estimation.core.newton import Objective, Optimum, maximise
from curemodels.estimation.core.numerics import subject_count, tail_sum
from curemodels.estimation.kernel.index_criteria import Whitened
from curemodels.estimation.kernel.single_index import SingleIndex, lattice

_SPACING = 0.8  # of the knots, in standard deviations of the index
_KNOTS = _SPACING * np.arange(-4, 5)  # few rows lie beyond these, and there the link is straight
_TERMS = len(_KNOTS) - 1  # the slope, and a curvature at each inner knot
_SCALES = 2.0 ** np.arange(-5, 7)  # of s: from a straight link to one that all but orders the times
_FIRST_SCALE = 8.0  # lets a search see a peak, but not chase single events
_SLOPE_SCALE = 100.0  # the s of c_0, which only keeps it finite if the index orders the times
_STARTS = 4  # more seldom find a higher top, but few events get twice as many
_FEW_EVENTS = 100  # with fewer the likelihood has many tops, so step 1 looks harder
_SCREENING_STEPS = 5  # enough for a steep link to show; with many events one step ranks as well
_BATCH_CELLS = 5000  # directions times rows in one batch of step 1, which then stays in the cache
_SAME_TOP = 0.999  # the cosine above which two rough searches have ended in one place
_ROUGH = 1e-4  # a squared distance in standard errors, near enough to compare likelihoods
_HOPELESS = 5.0  # a fall in the log marginal likelihood, after which a larger s is not tried
_MOST_ROUNDS = 5  # of step 3, in case it alternates between two neighbouring scales
_STRIDE = 0.15  # the unit of a turn, in radians: small enough for a search to stay in its basin
_LAST_TIMES = 20  # before so many further events, a subject seldom holds much of a risk set
_LEAST_SHARE = 1e-9  # of a risk set that is left to the others; less would be rounding
_MOST_LEVERAGE = 0.75  # so that the correction at most doubles a subject's influence


def link_basis(index: Array, derivative: int = 0) -> Array:
    """The functions u and phi_k, or their first or second derivatives, with shape (terms, n).

    phi_k is the second difference over the knots of |u - t| ** 3, over 12 times their spacing.
    """
    gap = index - _KNOTS[:, None]
    power, basis = np.abs(gap), np.empty((_TERMS, len(index)))
    for _ in range(2 - derivative):
        power *= gap
    power *= (1, 3, 6)[derivative] / (12 * _SPACING)
    basis[0] = (index, 1.0, 0.0)[derivative]
    np.add(power[2:], power[:-2], out=basis[1:])
    basis[1:] -= 2 * power[1:-1]
    return basis


def _precisions(scale: float) -> Array:
    """The diagonal of the penalty's Hessian in c."""
    return np.array([_SLOPE_SCALE] + [scale] * (_TERMS - 1)) ** -2.0


class _RiskSets:
    """Cox's partial likelihood at each row's log relative hazard, ``predictor``.

    With d_k events at the k-th event time, and S_k the sum of w exp(predictor) over those at risk,
    the value is the events' sum of w predictor, less sum_k d_k log S_k. `information` also takes
    several predictors at once, along a leading axis.
    """

    def __init__(self, sample: Sample, predictor: Array) -> None:
        predictor = predictor - predictor.max(axis=-1, keepdims=True)
        self.sample, self.risk = sample, sample.weights * np.exp(predictor)
        self.totals = self._at_risk(self.risk)
        self.jumps = sample.deaths / self.totals
        events = sample.weights * sample.event
        self.value = predictor @ events - np.log(self.totals) @ sample.deaths
        self.expected = self.risk * self._so_far(self.jumps)
        self.residuals = events - self.expected  # the value's derivative in each predictor

    def _at_risk(self, values: Array) -> Array:
        return tail_sum(values).take(self.sample.starts, axis=-1)

    def _so_far(self, values: Array) -> Array:
        """For each row, the sum over the event times up to its own."""
        return self._by_row(values.cumsum(axis=-1))

    def _by_row(self, values: Array) -> Array:
        """For each row, the value at its last event time, or 0 before the first."""
        return values.take(self.sample.step - 1, axis=-1) * (self.sample.step > 0)

    def _means(self, design: Array) -> Array:
        """The design's mean over each risk set, weighted by risk."""
        return self._at_risk(design * self.risk[..., None, :]) / self.totals[..., None, :]

    def information(self, design: Array) -> Array:
        """Minus the Hessian in the coefficients of a (p, n) design."""
        means = self._means(design)
        squares = (design * self.expected[..., None, :]) @ design.swapaxes(-1, -2)
        return np.asarray(squares - (means * self.sample.deaths) @ means.swapaxes(-1, -2))

    def leverages(self, design: Array, inverse: Array) -> Array:
        """For one subject of each row, the trace of ``inverse`` times its part of the information.

        That part is the sum of (x - mean)(x - mean)' over its hazard, at the times it is at risk.
        """
        means, turned = self._means(design), inverse @ design
        own = self.expected * (turned * design).sum(axis=0)
        cross = (turned * self._so_far(means * self.jumps)).sum(axis=0)
        rest = self._so_far((inverse @ means * means).sum(axis=0) * self.jumps)
        of_row = own + self.risk * (rest - 2 * cross)
        return np.asarray(of_row / np.maximum(self.sample.counts, 1))

    def scores(self, design: Array) -> Array:
        """The gradient's derivative in each case weight, (p, n) (Lin and Wei 1989)."""
        means = self._means(design)
        shares = self.risk * self._so_far(means * self.jumps) + design * self.residuals
        return np.asarray(shares / self.sample.weights - self._by_row(means) * self.sample.event)

    def deletions(self, design: Array) -> Array:
        """What the gradient loses without one subject of each row, per unit of its weight.

        `scores` has a term d_k p (x - mean) for each event time at which the subject holds a share
        p of the risk. Deletion makes that d_k p / (1 - p), with its own event taken from d_k. The
        share grows with time, so only the subject's last few event times need the correction.
        """
        sample, means, found = self.sample, self._means(design), self.scores(design)
        subject = sample.weights / np.maximum(sample.counts, 1)
        for back in range(min(_LAST_TIMES, len(self.totals))):
            rows = slice(sample.starts[back], None)
            step, own = sample.step[rows] - 1 - back, subject[rows]
            hazard = self.risk[rows] / sample.weights[rows] / self.totals[step]
            deaths = sample.deaths[step]
            others = deaths if back else deaths - own * sample.event[rows]
            excess = others / np.maximum(1 - own * hazard, _LEAST_SHARE) - deaths
            found[:, rows] -= hazard * excess * (design[:, rows] - means[:, step])
        return found


class _Link(Objective):
    """The penalised likelihood of c at one direction, in units of ``size``."""

    reach = np.zeros(_TERMS)  # the penalty lets no coefficient run off

    def __init__(self, sample: Sample, basis: Array, scale: float) -> None:
        self.sample, self.basis, self.precisions = sample, basis, _precisions(scale)
        self.size = max(scale, 1.0)

    def move(self, point: Array, step: Array) -> Array:
        return point + self.size * step

    def expand(self, point: Array) -> Expansion:
        risk, pull = _RiskSets(self.sample, point @ self.basis), self.precisions * point
        gradient = self.basis @ risk.residuals - pull
        information = risk.information(self.basis) + np.diag(self.precisions)
        value = risk.value - pull @ point / 2
        return Expansion(value, self.size * gradient, self.size**2 * information)

    def evidence(self, top: Expansion) -> float:
        """Laplace's approximation to the log marginal likelihood."""
        volume = np.linalg.slogdet(top.block / self.size**2 / self.precisions)[1]
        return float(top.value - volume / 2)


class PartialLikelihood(Objective):
    """The penalised likelihood at a point (c, d), under the scale s.

    A turn a leads to (d + a) / |d + a|. With P = I - d d' and v = P z, it changes the index by
    a'v - u a'P a / 2, to second order. So the predictor's first derivatives are the design
    (phi(u), g'(u) v). With r the rows' residuals, the Hessian has, besides that design's own,

        sum r phi'(u) v'                   between c and a,
        sum r (g''(u) v v' - g'(u) u P)    within a.

    A turn along d changes nothing, and gets a curvature only so that the matrix has an inverse.
    """

    def __init__(self, sample: Sample, white: Array, scale: float) -> None:
        self.sample, self.white, self.precisions = sample, white, _precisions(scale)
        self.units = np.repeat([max(scale, 1.0), _STRIDE], [_TERMS, len(white)])  # of a step
        self.reach = np.zeros(len(self.units))  # neither c nor d can run off

    def move(self, point: Array, step: Array) -> Array:
        point = point + self.units * step
        point[_TERMS:] /= np.linalg.norm(point[_TERMS:])
        return point

    def _parts(self, point: Array) -> tuple[_RiskSets, Array, Array]:
        """The risk sets, the design, and the Hessian's further terms."""
        link, direction = point[:_TERMS], point[_TERMS:]
        index = direction @ self.white
        across = self.white - direction[:, None] * index
        basis, slopes = link_basis(index), link_basis(index, 1)
        risk, slope = _RiskSets(self.sample, link @ basis), link @ slopes
        curvature = np.interp(index, _KNOTS, [0.0, *link[1:], 0.0])
        weighted, along = across * risk.residuals, np.outer(direction, direction)
        further = np.zeros((len(point), len(point)))
        further[:_TERMS, _TERMS:] = slopes @ weighted.T
        further += further.T
        shrinking = (risk.residuals @ (slope * index)) * (np.eye(len(direction)) - along)
        further[_TERMS:, _TERMS:] = (weighted * curvature) @ across.T - shrinking
        further[_TERMS:, _TERMS:] -= along * self.sample.deaths.sum()
        return risk, np.concatenate([basis, across * slope]), further

    def expand(self, point: Array) -> Expansion:
        risk, design, further = self._parts(point)
        pull = self.precisions * point[:_TERMS]
        gradient, information = design @ risk.residuals, risk.information(design) - further
        gradient[:_TERMS] -= pull
        information[:_TERMS, :_TERMS] += np.diag(self.precisions)
        value = risk.value - pull @ point[:_TERMS] / 2
        return Expansion(
            value, gradient * self.units, information * self.units * self.units[:, None]
        )

    def influence(self, point: Array) -> Array:
        """How one subject of each row moves the best direction, with shape (columns, n).

        Under a steep link few subjects carry each risk set, and the derivative in the weights
        understates the errors. So this is a Newton step for the subject's deletion, over the root
        of one less its leverage, as in least squares' HC2. Both corrections vanish as n grows.
        """
        risk, design, _ = self._parts(point)
        inverse = Factorisation(self.expand(point)).inverse * self.units * self.units[:, None]
        leverages = risk.leverages(design, inverse).clip(0, _MOST_LEVERAGE)
        return np.asarray(risk.deletions(inverse[_TERMS:] @ design) / np.sqrt(1 - leverages))


class _Profile(NamedTuple):
    """The best link for one direction."""

    evidence: float
    scale: float
    point: Array  # (c, d)


def _profile(sample: Sample, white: Array, direction: Array) -> _Profile:
    """Choose s by the marginal likelihood. Each link is the start for the next, freer one."""
    basis, link = link_basis(direction @ white), np.zeros(_TERMS)
    best = _Profile(-np.inf, _SCALES[0], np.append(link, direction))
    for scale in _SCALES:
        objective = _Link(sample, basis, scale)
        top = maximise(objective, link, 50, _ROUGH)
        link, evidence = top.point, objective.evidence(top.expansion)
        if evidence > best.evidence:
            best = _Profile(evidence, scale, np.append(link, direction))
        elif not evidence > best.evidence - _HOPELESS:
            break
    return best


def _heights(sample: Sample, indices: Array, steps: int) -> tuple[Array, Array]:
    """For many indices at once, (m, n): roughly the best penalised likelihood, and its link.

    Each takes so many Newton steps from a flat link. A step that fails is halved for the next try.
    """
    basis = link_basis(indices.ravel()).reshape(_TERMS, *indices.shape).swapaxes(0, 1)
    precisions, count = _precisions(_FIRST_SCALE), len(indices)
    values, (links, moves) = np.full(count, -np.inf), np.zeros((2, count, _TERMS))
    for step in range(steps + 1):
        trial = links + moves
        risk = _RiskSets(sample, (trial[:, None] @ basis)[:, 0])
        value = risk.value - np.square(trial) @ precisions / 2
        rose = value > values
        values[rose], links[rose] = value[rose], trial[rose]
        if step < steps:
            gradient = basis @ risk.residuals[..., None] - (precisions * trial)[..., None]
            information = risk.information(basis) + np.diag(precisions)
            moves /= 2
            moves[rose] = np.linalg.solve(information[rose], gradient[rose])[..., 0]
    return values, links


def _starts(sample: Sample, white: Array) -> list[Array]:
    """Step 1, as points (c, d). The set does not depend on the columns' order or sign."""
    residuals = _RiskSets(sample, np.zeros(len(sample))).residuals
    curved = np.linalg.eigh((white * residuals) @ white.T)[1].T  # where the hazard bends most
    is_rough = sample.deaths.sum() < _FEW_EVENTS
    tried = lattice(len(white), 3 if is_rough else 2)
    directions = np.array([d for d in (white @ residuals, *curved[[0, -1]], *tried) if d.any()])
    directions /= np.linalg.norm(directions, axis=1)[:, None]
    parts = chunks(len(directions), max(1, _BATCH_CELLS // len(sample)))
    steps = _SCREENING_STEPS if is_rough else 1
    found = [_heights(sample, directions[part] @ white, steps) for part in parts]
    values, links = (np.concatenate(each) for each in zip(*found, strict=True))
    best = np.argsort(-values)[: 2 * _STARTS if is_rough else _STARTS]
    return [np.append(links[i], directions[i]) for i in best]


def _tops(sample: Sample, white: Array, starts: list[Array], maxiter: int) -> list[Array]:
    """Step 2: the distinct directions to which these lead."""
    likelihood, found = PartialLikelihood(sample, white, _FIRST_SCALE), list[Array]()
    for start in watch(starts, "starts", len(starts)):
        end = maximise(likelihood, start, maxiter, _ROUGH).point[_TERMS:]
        if all(abs(end @ other) < _SAME_TOP for other in found):
            found.append(end)
    return found


def _settle(
    sample: Sample, white: Array, direction: Array, settings: Settings
) -> tuple[_Profile, Optimum]:
    """Step 3."""
    profile, iterations = _profile(sample, white, direction), 0
    for _ in range(_MOST_ROUNDS):
        likelihood = PartialLikelihood(sample, white, scale := profile.scale)
        top = maximise(likelihood, profile.point, settings.maxiter - iterations, settings.tol)
        profile = _profile(sample, white, top.point[_TERMS:])
        iterations += top.iterations
        if profile.scale == scale or top.problem:
            break
    return profile, replace(top, iterations=iterations)


def _counted(sample: Sample, weights: Array) -> Sample:
    """The rows under ``weights``, in a unit in which the sample's own count its subjects."""
    return sample.reweighted(weights * (subject_count(sample.weights) / sample.weights.sum()))


@dataclass(frozen=True)
class LikelihoodIndex(SingleIndex):
    """The estimator. Its errors hold s at the value that the whole sample chose."""

    def whitened(self, sample: Sample) -> Whitened:
        return sample.cached("whitened", lambda: Whitened(sample))

    def _at(self, sample: Sample, params: Array) -> _Profile:
        """The link of an estimate, which a file need not keep since it follows from the index."""

        def best_link() -> _Profile:
            whitened = self.whitened(sample)
            rows, direction = _counted(sample, sample.weights), self.basis(whitened, params)[:, 0]
            return _profile(rows, whitened.white, direction)

        return sample.cached(f"link {params.tolist()}", best_link)

    def _estimate_at(self, whitened: Whitened, top: Optimum) -> Estimate:
        return self._scaled(whitened, top.point[_TERMS:, None], Search(top.iterations, top.problem))

    def _find(self, sample: Sample, settings: Settings, start: Estimate | None) -> Estimate:
        whitened, rows = self.whitened(sample), _counted(sample, sample.weights)
        white = whitened.white
        if len(white) == 1:
            return Estimate(np.ones(1))
        if start is None:
            directions = _tops(rows, white, _starts(rows, white), settings.maxiter)
        else:
            directions = [self.basis(whitened, start.params)[:, 0]]
        ends = [_settle(rows, white, direction, settings) for direction in directions]
        profile, top = max(ends, key=lambda end: end[0].evidence)
        found = self._estimate_at(whitened, top)
        sample.scratch[f"link {found.params.tolist()}"] = profile
        return found

    def refit(
        self, sample: Sample, weights: Array, settings: Settings, start: Estimate
    ) -> Estimate:
        whitened, used = self.whitened(sample), weights > 0
        if len(whitened.white) == 1:
            return replace(start, nuisance=weights)
        if not sample.event[used].any():
            return start.with_search(problem="the resample has no events")
        rows, white, own = _counted(sample, weights), whitened.white, self._at(sample, start.params)
        if not used.all():
            rows, white = rows.take(used), white[:, used]
        likelihood = PartialLikelihood(rows, white, own.scale)
        top = maximise(likelihood, own.point, settings.maxiter, settings.tol)
        found = self._estimate_at(whitened, top)
        estimate = replace(start, params=found.params, nuisance=weights)
        return estimate.with_search(problem=found.problem)

    def for_refits(self, settings: Settings) -> Settings:
        return Estimator.for_refits(self, settings)  # exact Newton steps make precision cheap

    def linearise(self, sample: Sample, estimate: Estimate) -> Linearisation:
        size = len(estimate.params)
        influence = np.full((len(sample), size), np.nan if estimate.problem else 0.0)
        if not estimate.problem and size > 1:
            whitened, own = self.whitened(sample), self._at(sample, estimate.params)
            rows, (anchor,) = _counted(sample, sample.weights), self.anchors
            turns = PartialLikelihood(rows, whitened.white, own.scale).influence(own.point)
            # The coefficients are b / b[anchor], where b = whitening' d.
            changes = turns.T @ whitened.whitening * (rows.weights.sum() / sample.weights.sum())
            influence = changes - np.outer(changes[:, anchor], estimate.params)
            influence /= own.point[_TERMS:] @ whitened.whitening[:, anchor]
        return Linearisation(size, influence, np.asarray, np.asarray)

    def signal_pvalue(self, sample: Sample, params: Array) -> float:
        """A rough p-value for a flat link, by the likelihood ratio.

        Its degrees of freedom are the direction's, and the link's effective ones.
        """
        own, rows = self._at(sample, params), _counted(sample, sample.weights)
        basis = link_basis(own.point[_TERMS:] @ self.whitened(sample).white)
        risk = _RiskSets(rows, own.point[:_TERMS] @ basis)
        information = risk.information(basis)
        shares = np.linalg.solve(information + np.diag(_precisions(own.scale)), information)
        ratio = 2 * (risk.value - _RiskSets(rows, np.zeros(len(rows))).value)
        return float(special.chdtrc(len(params) - 1 + np.trace(shares), max(ratio, 0.0)))

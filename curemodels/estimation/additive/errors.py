"""Influence functions of the additive hazards mixture (Han et al. 2021, Propositions 1 and 2)."""

import numpy as np
from scipy import sparse

from curemodels.estimation.additive.equations import Equations
from curemodels.estimation.core import Array
from curemodels.estimation.core.covariance import Linearisation, unstored


def model_based(found: Equations) -> Linearisation:
    """The propositions' sandwich, in which the martingales' variance is a sum over events.

    The exact derivative of the equations stands for the paper's A, and the exact discrete sweep
    for its B. As printed, A divides by a hazard that may be zero and B explodes in the tail.
    """
    sample = found.sample
    weights = np.vstack([sample.x * (1 - found.posterior), sample.z]) * sample.event  # its W
    parts = [sparse.csr_array(weights.T), _at_step(found, sample.event, 0)]
    return _linearisation(found, sparse.hstack(parts, format="csr"))


def _log_term(factor: Array, y: Array) -> tuple[Array]:
    return (np.log1p(factor * y),)


def empirical(found: Equations) -> Linearisation:
    """The exact derivative of the estimate in each row's weight."""
    sample, size, free = found.sample, len(found.params), found.free
    # Every row's martingale starts at -at_start, which belongs to the first increment.
    cells = np.arange(len(sample)), np.zeros(len(sample), dtype=int)
    first = sparse.csr_array((-found.at_start, cells), (len(sample), free + 1))[:, :free]
    increments = _at_step(found, sample.event, 0) + _at_step(found, found.at_end, 1) + first
    plain = sparse.hstack([sparse.csr_array(found.row_scores.T), increments], format="csr")

    # The rest of a row's martingale increments spans its whole follow-up, so it is never stored.
    def times(columns: Array) -> Array:
        result = plain @ columns
        padded = np.zeros((len(found.y) + 1, columns.shape[1]))
        padded[:free] = columns[size:]
        changes = -np.diff(padded, axis=0)
        return np.asarray(result + found.risk_sets.spread(_log_term, found.y, changes))

    def transposed_times(columns: Array) -> Array:
        result = plain.T @ columns
        (levels,) = found.risk_sets.sums(_log_term, found.y, [columns])
        result[size:] += np.diff(levels, axis=0, prepend=0.0)[:free]
        return result

    return _linearisation(found, unstored(plain.shape, times, transposed_times))


def _at_step(found: Equations, values: Array, later: int) -> sparse.csr_array:
    """One value per row, in the column of its own event time or of a later one."""
    rows, shape = np.arange(len(values)), (len(values), len(found.y) + 2)
    matrix = sparse.csr_array((values * 1.0, (rows, found.sample.step + later)), shape)
    return matrix[:, 1 : found.free + 1]


def _linearisation(found: Equations, scores: object) -> Linearisation:
    """Invert the equations' derivative in (coefficients, Lambda), by eliminating the baseline."""
    slope = -found.jacobian
    size, y = len(slope), found.y[: found.free, None]
    invertible = np.isfinite(slope).all() and np.linalg.cond(slope) < 1e14
    inverse = np.linalg.inv(slope) if invertible else np.full_like(slope, np.nan)

    def solve(changes: Array) -> Array:
        alone = found.solve_baseline(changes[size:])
        params = inverse @ (changes[:size] - found.on_y @ alone)
        return np.vstack([params, (alone - found.y_slope @ params) / y])

    def solve_transposed(gradients: Array) -> Array:
        on_y = gradients[size:] / y
        params = inverse.T @ (gradients[:size] - found.y_slope.T @ on_y)
        baseline = found.solve_baseline(on_y - found.on_y.T @ params, transposed=True)
        return np.vstack([params, baseline])

    return Linearisation(size, scores, solve, solve_transposed)

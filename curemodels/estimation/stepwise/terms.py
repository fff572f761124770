"""What each row contributes to a likelihood with a step baseline, and why its Hessian is banded.

The baseline has the levels Λ_1 ... Λ_K at the event times, and the jumps Δ_k = Λ_k - Λ_{k-1}. A row
whose time is in slot k, from t_k up to t_{k+1}, has the weight w and the risk r = exp(z'β). In
every model here, its log-likelihood f depends on the parameters through three numbers:

    inc     x'γ          the incidence predictor
    hazard  r Λ_k        its cumulative hazard, H
    gap     log(r Δ_k)   the log of the jump in H at t_k, g; only an event uses it

In Cox's model, for one, f = δ g - H. So a row involves Λ_k and Λ_{k-1} alone, and the information
of the levels is a tridiagonal matrix T. With sums over the rows of slot k, and subscripts on f for
its derivatives, the chain rule gives

    m_k = Σ w r f_Hg / Δ_k
    T[k, k-1] = e_k = Σ w (f_gg - f_g) / Δ_k² + m_k
    T[k, k] = -e_k - e_{k+1} - (m_k - m_{k+1}) - Σ w r² f_HH

In Cox's model e_k = -d_k / Δ_k², for d_k events, and T[k, k] = |e_k| + |e_{k+1}|. That diagonal
makes any such matrix diagonally dominant, so it serves as the safe one of `core.information`.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from curemodels.estimation.core import Covariates
from curemodels.estimation.core.design import DesignMatrix
from curemodels.estimation.core.links import Derivatives
from curemodels.estimation.core.numerics import Array, add_at
from curemodels.estimation.core.split import Matrix, SplitMatrix, is_split
from curemodels.estimation.stepwise.timeline import Timeline


class RowLikelihood(NamedTuple):
    """Each row's log-likelihood f and its derivatives, all of shape (rows,); None stands for zero.

    A field is named for the variables above in which it is a derivative: ``inc_hazard`` is
    ∂²f / ∂inc ∂hazard.
    """

    value: Array
    inc: Array
    hazard: Array
    gap: Array
    inc_inc: Array
    inc_hazard: Array
    hazard_hazard: Array
    gap_gap: Array | None = None  # given whenever either of the next two is
    inc_gap: Array | None = None
    hazard_gap: Array | None = None


def log_expm1(log_x: Array) -> Derivatives:
    """log(exp(x) - 1) as a function of log x."""
    x = np.exp(np.clip(log_x, -300, 300))
    mass = -np.expm1(-x)
    slope = x / mass
    return Derivatives(x + np.log(mass), slope, slope - slope * slope * (1 - mass))


class SlotSums:
    """For each coefficient and each slot, the sum over that slot's rows of column times value."""

    def __init__(self, rows: Covariates, slots: int) -> None:
        self.is_coded = rows.is_coded
        self.dense, self.is_used = np.zeros((np.count_nonzero(~self.is_coded), slots)), False
        self.entries: list[tuple[Array, Array, Array]] = []  # value, coded row and slot

    def add(self, block: DesignMatrix, slot: Array, values: Array) -> None:
        """Add some rows of one block."""
        columns, coded_before = block.columns, np.count_nonzero(self.is_coded[: block.place.start])
        if is_split(columns):
            own, counts = columns.coded, np.diff(columns.coded.indptr)
            entries = own.data * np.repeat(values, counts)
            self.entries.append((entries, own.indices + coded_before, np.repeat(slot, counts)))
            columns = columns.dense
        for j, weighted in enumerate(columns * values, block.place.start - coded_before):
            add_at(self.dense[j], slot, weighted)
        self.is_used |= block.size > 0

    def total(self) -> Matrix:
        """The sums, of shape (coefficients, slots)."""
        if not self.is_coded.any():
            return self.dense
        values, *cells = map(np.concatenate, zip(([], [], []), *self.entries, strict=True))
        shape = self.is_coded.sum(), self.dense.shape[1]
        coded = sparse.csc_array((values, np.array(cells, dtype=np.intp)), shape)
        return SplitMatrix(self.dense, coded, self.is_coded)


def by_level(on_jumps: Matrix) -> Matrix:
    """Derivatives in the baseline's levels, from those in its jumps, along the last axis."""
    if is_split(on_jumps):
        own = on_jumps.coded
        later = sparse.hstack([own[:, 1:], sparse.csc_array((own.shape[0], 1))], format="csc")
        return SplitMatrix(by_level(on_jumps.dense), own - later, on_jumps.is_coded)
    on_levels = on_jumps.copy()
    on_levels[..., :-1] -= on_jumps[..., 1:]
    return on_levels


def tridiagonal(timeline: Timeline, jumps: Array, sums: Array) -> tuple[Array, Array, Array]:
    """T as an `Expansion` holds it: the safe diagonal, its correction, and the off-diagonal.

    ``sums`` is (4, slots), and has Σ w f_g, Σ w f_gg, Σ w r f_Hg and Σ w r² f_HH.
    """
    slope, curvature, mixed = sums[:3] / jumps
    off_diagonal = (curvature - slope) / jumps + mixed
    safe = np.abs(off_diagonal)
    surplus = safe + off_diagonal  # of |e_k| over -e_k
    correction = sums[3] + by_level(mixed.T).T + surplus
    safe[:-1] += np.abs(off_diagonal[1:])
    correction[:-1] += surplus[1:]
    # The level before a stratum's first step is fixed at zero, so nothing is coupled to it.
    off_diagonal[1:][timeline.zeros[timeline.zeros < timeline.size - 1]] = 0.0
    return safe[timeline.free], correction[timeline.free], off_diagonal[timeline.free][1:]

"""The design of a two-arm trial in which the treatment may cure."""

import html
import math
import textwrap
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize, special

from curemodels._errors import CureDataError, check_choice, check_count, is_number, warn, warn_of
from curemodels._types import Figure, Seed
from curemodels.inference.intervals import critical_value
from curemodels.planning.figure import trial_figure
from curemodels.planning.plan import Plan
from curemodels.planning.power import effect, plan_doubts, power_of
from curemodels.planning.protocol import protocol


def _number(name: str, value: Any, may_be_zero: bool = False, below: float = math.inf) -> float:
    if is_number(value) and (value > 0 or (may_be_zero and value == 0)) and value < below:
        return float(value)
    wanted = "a finite number that is not negative" if may_be_zero else "a finite positive number"
    if below == 1:
        wanted = f"a share in {'[' if may_be_zero else '('}0, 1), not a percentage"
    raise CureDataError(f"{name} must be {wanted}; it is {value!r}.")


def _filled(paragraphs: list[str]) -> str:
    return "\n\n".join(textwrap.fill(text, 78) for text in paragraphs)


class Trial:
    """Plan a two-arm trial with a cured share: its size, power and events.

    Print it for its assumptions in words. All times are in one unit of your choice.

    Parameters
    ----------
    cure : pair of float
        The shares who are cured, among the controls and among the treated.
    median : float
        The median time to the event among the controls who are *not* cured.
    hazard_ratio : float
        Of the treated to the controls, among those who are not cured. Below 1, treatment delays.
    shape : float
        Of the Weibull time of the uncured. 1 is a constant hazard, and more a rising one.
    accrual : float
        The period over which subjects enter, at an even rate.
    follow_up : float
        The time from the end of accrual to the analysis.
    dropout : float
        The share of those still followed who are lost in a unit of time.
    allocation : float
        The number treated for each control.

    Examples
    --------
    >>> import curemodels as cm
    >>> trial = cm.Trial(cure=(0.30, 0.45), median=1, accrual=2, follow_up=3)
    >>> trial.sample_size(power=0.9)
    553
    """

    def __init__(
        self,
        cure: ArrayLike = (0.30, 0.45),
        median: float = 1,
        hazard_ratio: float = 1,
        shape: float = 1,
        accrual: float = 2,
        follow_up: float = 3,
        dropout: float = 0,
        allocation: float = 1,
    ) -> None:
        if np.shape(cure) != (2,):
            raise CureDataError(
                f"cure must be the controls' share and the treated's, as (0.3, 0.45), not {cure!r}."
            )
        control, treated = (_number("Each cure", c, True, 1) for c in np.asarray(cure).tolist())
        self._plan = Plan(
            (control, treated),
            _number("median", median),
            _number("hazard_ratio", hazard_ratio),
            _number("shape", shape),
            _number("accrual", accrual, True),
            _number("follow_up", follow_up, accrual != 0),
            _number("dropout", dropout, True, 1),
            _number("allocation, the treated for each control,", allocation),
        )
        if not 0.05 <= shape <= 100:
            raise CureDataError(f"shape must be from 0.05 to 100, and is {shape:g}; 1 is usual.")

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(
                f"A Trial is fixed. Use Trial(**trial.assumptions | {{{name!r}: {value!r}}})."
            )
        super().__setattr__(name, value)

    @property
    def assumptions(self) -> dict[str, Any]:
        """The arguments by name. ``Trial(**trial.assumptions | {"dropout": 0.1})`` varies one."""
        return asdict(self._plan)

    def _effect(self, test: str, alpha: float) -> float:
        check_choice("test", test, ("logrank", "cure"))
        critical_value(alpha)
        if test == "cure" and min(self._plan.cure) == 0:
            raise CureDataError(
                "Wald's test of cure does not hold where an arm has none. Use test='logrank'."
            )
        return effect(self._plan, test)

    def _warn(self, test: str, size: float) -> None:
        warn_of(plan_doubts(self._plan, test, size))

    def sample_size(self, power: float = 0.9, alpha: float = 0.05, test: str = "logrank") -> int:
        """The number of subjects in both arms together, rounded up.

        Parameters
        ----------
        power : float
            The chance of a significant result, if the assumptions hold.
        alpha : float
            The two-sided level.
        test : {"logrank", "cure"}
            The log-rank test; or Wald's test of the difference in cure, as ``get_margeff("arm")``
            gives it for a Weibull mixture with the arm in both parts.

        Returns
        -------
        int
        """
        size = self._size(power, alpha, test)
        self._warn(test, size)
        return size

    def _size(self, power: float, alpha: float, test: str) -> int:
        found, plan = self._effect(test, alpha), self._plan
        if not _number("power", power, below=1) > alpha:
            raise CureDataError(
                f"The power, {power:g}, must be above the level, {alpha:g}, which any trial has. "
                "Ask for a power such as 0.8 or 0.9."
            )
        if plan.cure[0] == plan.cure[1] and plan.hazard_ratio == 1:
            raise CureDataError(
                "The arms are equal, so no size can show a difference. Give the treated another "
                "cure, or a hazard_ratio other than 1."
            )
        if plan.cure[0] == plan.cure[1] and test == "cure":
            raise CureDataError(
                "The arms have equal cure, so no size can show a difference in it. Use "
                "test='logrank'."
            )
        return math.ceil(((critical_value(alpha) + special.ndtri(power)) / found) ** 2)

    def power(self, n: float | ArrayLike, alpha: float = 0.05, test: str = "logrank") -> Any:
        """The chance of a significant result.

        Parameters
        ----------
        n : int or array_like
            The number of subjects in both arms together.
        alpha, test
            As in `sample_size`.

        Returns
        -------
        float, or Series by ``n``
        """
        sizes = np.array([_number("n", size) for size in np.ravel(n).tolist()])
        found = power_of(self._effect(test, alpha), sizes, alpha)
        self._warn(test, sizes.min(initial=np.inf))
        if np.ndim(n) == 0:
            return float(found[0])
        return pd.Series(found, pd.Index(np.ravel(n), name="n"), name="power")

    def events(self, n: float, times: ArrayLike | None = None) -> pd.Series:
        """The events that are expected in both arms together.

        Parameters
        ----------
        n : int
            The number of subjects.
        times : float or array_like, optional
            Counted from the first entry; by default that of the analysis. At a later one, everyone
            is taken to be followed on. ``np.inf`` gives all that there will ever be.

        Returns
        -------
        Series
            By time.
        """
        at = np.ravel(self._plan.end if times is None else times).tolist()
        ends = [t if t == math.inf else _number("times", t, True) for t in at]
        found = [_number("n", n) * self._plan.events(end).sum() for end in ends]
        return pd.Series(found, pd.Index(at, name="time"), float, "events")

    def time_to_events(self, n: float, events: float, q: float | None = None) -> float:
        """When so many events are expected, counted from the first entry.

        Parameters
        ----------
        n : int
            The number of subjects.
        events : float
            The number of events at which the trial is to be analysed.
        q : float, optional
            For the time by which they are reached with this chance, such as 0.05 or 0.95.

        Returns
        -------
        float

        Raises
        ------
        CureDataError
            If cure and dropout leave fewer events than that, however long the trial runs.
        """
        plan, share = self._plan, _number("events", events) / _number("n", n)
        if share >= (most := float(plan.events(math.inf).sum())) * (1 - 1e-9):
            enough = math.ceil(events / plan.events(plan.end).sum())
            raise CureDataError(
                f"{events:g} events can never be reached, unless by chance: the cured and those "
                f"who drop out have none, so {n:g} subjects give {n * most:,.1f} on average. Ask "
                f"for fewer; or to expect that many by the planned end, enrol {enough:,}."
            )
        if q is not None:  # the count so far is binomial, so its share at the event is beta
            share = special.betaincinv(events, n - events + 1, _number("q", q, below=1))
        if (never := special.bdtr(math.ceil(events) - 1, math.ceil(n), most)) > 0.05:
            warn(
                f"There is a {never:.0%} chance that {events:g} events are never reached, since "
                f"{n:g} subjects give {n * most:,.1f} on average. Set a date for the analysis too."
            )
        if share >= most:
            return math.inf
        late = plan.end
        while plan.events(late).sum() < share:
            late *= 2
        return float(optimize.brentq(lambda end: plan.events(end).sum() - share, 0, late))

    def simulate(self, n: int, rng: Seed = 0) -> pd.DataFrame:
        """One trial, as it is seen at the analysis.

        Parameters
        ----------
        n : int
            The number of subjects, who are divided as ``allocation`` says.
        rng : int or numpy.random.Generator
            The seed.

        Returns
        -------
        DataFrame
            Columns ``time``, ``status``, ``arm`` (1 for treated) and ``enrolled``, the calendar
            time of entry. Fit it with ``Surv(time, status) ~ arm``.
        """
        check_count("n", n, 2)
        plan, rng = self._plan, np.random.default_rng(rng)
        arm = rng.permutation(np.arange(n) < np.clip(round(n * plan.shares[1, 0]), 1, n - 1)) * 1
        onset = plan.time_of(rng.exponential(size=n) / plan.hazard_ratio**arm)
        onset[rng.random(n) < np.take(plan.cure, arm)] = np.inf
        enrolled = np.sort(rng.uniform(0, plan.accrual, n))
        lost = rng.exponential(-1 / np.log1p(-plan.dropout), n) if plan.dropout else np.inf
        limit = np.minimum(plan.end - enrolled, lost)
        outcome = {"time": np.minimum(onset, limit), "status": (onset <= limit) * 1}
        return pd.DataFrame({**outcome, "arm": arm, "enrolled": enrolled})

    def plot(self, n: int | None = None, alpha: float = 0.05) -> "Figure":
        """Draw the two curves, the events by calendar time, and power by size and by follow-up.

        Parameters
        ----------
        n : int, optional
            The number of subjects; by default that for 90% power of the log-rank test.
        alpha : float
            The two-sided level.

        Returns
        -------
        matplotlib.figure.Figure
        """
        size = self._size(0.9, alpha, "logrank") if n is None else _number("n", n)
        return trial_figure(self._plan, size, alpha)

    def protocol(self, n: int, alpha: float = 0.05, unit: str = "") -> str:
        """The assumptions in words, with the arms' sizes, the events and the power of both tests.

        Parameters
        ----------
        n : int
            The number of subjects in both arms together.
        alpha : float
            The two-sided level.
        unit : str, optional
            That of the times, such as "months".

        Returns
        -------
        str
        """
        check_count("n", n, 2)
        return _filled(protocol(self._plan, n, alpha, unit))

    def __repr__(self) -> str:
        return _filled(protocol(self._plan))

    def _repr_html_(self) -> str:
        return "".join(f"<p>{html.escape(text)}</p>" for text in protocol(self._plan))

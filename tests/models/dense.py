"""Simulated loans, a dense likelihood of them, and the checks that several features share."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import curemodels as cm
from tests import common
from tests.reference import cases

OUTCOME = "Surv(start, stop, default) ~ "
TERMS = "jobless + score | secured"
TIES = ["breslow", "discrete"]
SEEDS = st.integers(0, 10**6)
PATH = pd.DataFrame(
    {"loan": "A", "start": [0, 0.6, 1.4], "stop": [0.6, 1.4, 1.6], "jobless": [0, 1, 0]}
).assign(score=0.5, secured=1, region=1)


def loans(n=150, *, step=None, **design):
    """Simulated loans in one region; ``step`` rounds their times up, which ties them."""
    data = cm.simulate.loans(n, **{"regions": 1, **design})
    if step:
        data[["start", "stop"]] = np.ceil(data[["start", "stop"]] / step) * step
        whole = data.groupby("loan")["default"].transform("max")
        data = data.assign(default=whole)[data["start"] < data["stop"]]
        data["default"] *= ~data["loan"].duplicated(keep="last")
    return data.reset_index(drop=True)


def build(data, terms=TERMS, kind=cm.CoxMixtureCure, **options):
    return kind.from_formula(OUTCOME + terms, data, subject="loan", **options)


def assert_same_fit(found, expected, tolerance=1e-6):
    assert found.converged and expected.converged
    assert_allclose(found.params, expected.params, atol=tolerance)
    assert_allclose(found.bse, expected.bse, rtol=10 * tolerance)
    assert_allclose(found.llf, expected.llf, atol=tolerance)


def assert_agrees(model, data, formula, params, bse, llf=None, **options):
    """Against values from elsewhere, under Breslow's ties."""
    case = {"model": model, "data": data, "formula": formula}
    case |= {"params": params, "bse": dict(zip(params, bse, strict=True))}
    case |= {"options": {"ties": "breslow", **options}} | ({"llf": llf} if llf else {})
    for label, ours, theirs in cases.compare(case):
        assert ours == pytest.approx(theirs, rel=1e-5, abs=1e-5), label


def assert_derivatives(model):
    res = model.fit()
    se = res.bse.to_numpy()
    point, scale = res.params.to_numpy() + 0.3 * se * np.cos(np.arange(len(se))), np.outer(se, se)
    assert_allclose(model.loglike(res.params), res.llf, rtol=1e-10)
    numeric = common.derivative(model.loglike, point, 1e-3 * se)
    assert_allclose(model.score(point) * se, numeric * se, atol=1e-4)
    numeric = common.derivative(model.score, point, 1e-3 * se)
    assert_allclose(model.hessian(point) * scale, numeric * scale, atol=1e-4, rtol=1e-4)


class Dense:
    """The mixture of TERMS by region, written out with a matrix of rows by event times.

    A point holds the four coefficients and the logs of the baseline's finite jumps.
    """

    def __init__(self, data, rate, ties):
        self.data, self.rate, self.discrete = data, rate, ties == "discrete"
        events = data[data["default"] == 1].groupby(["region", "stop"]).size().reset_index()
        self.last_event = events.groupby("region")["stop"].max()
        if self.discrete:  # the last jump is infinite
            events = events[events["region"].duplicated(keep="last")]
        self.region, self.times = events[["region", "stop"]].to_numpy().T

    def point(self, res):
        jumps = []
        for region in self.last_event.index:
            table = res.baseline(self.times[self.region == region])
            table = table.loc[region] if len(self.last_event) > 1 else table
            jumps.extend(np.diff(table["estimate"], prepend=0))
        return np.concatenate([res.params, np.log(jumps)])

    def curve(self, rows, times, before=False):
        """Points to each subject's chance of being uncured, hazard and survival at its time."""
        owner = pd.factorize(rows["loan"])[0]
        first, last = (~rows["loan"].duplicated(keep=end).to_numpy() for end in ("first", "last"))
        start, stop = np.where(first, 0, rows["start"]), np.where(last, np.inf, rows["stop"])
        until = (np.broadcast_to(times, first.sum()) - 1e-9 * before)[owner]
        met = (start[:, None] < self.times) & (self.times <= np.minimum(stop, until)[:, None])
        met &= rows["region"].to_numpy()[:, None] == self.region
        end = self.last_event[rows["region"]].to_numpy()
        is_open = (until < end if self.discrete else until <= end)[first]
        z, secured = rows[["jobless", "score"]].to_numpy(), rows["secured"].to_numpy()[first]
        summed = np.eye(first.sum())[owner]

        def at(points):
            p = special.expit(points[:, :1] + points[:, 1:2] * secured)
            hazard = (np.exp(points[:, 2:4] @ z.T) * (np.exp(points[:, 4:]) @ met.T)) @ summed
            left = (1 + self.rate * hazard) ** (-1 / self.rate) if self.rate else np.exp(-hazard)
            return p, hazard, 1 - p + p * left * is_open

        return at

    def terms(self, points):
        """Each subject's log-likelihood at each point."""
        subjects = self.data.groupby("loan")
        stop, event = subjects["stop"].last().to_numpy(), subjects["default"].last().to_numpy()
        p, hazard, survival = self.curve(self.data, stop)(points)
        _, hazard_before, survival_before = self.curve(self.data, stop, before=True)(points)
        density = (survival - (1 - p)) * (hazard - hazard_before) / (1 + self.rate * hazard)
        own = np.where(event, survival_before - survival if self.discrete else density, survival)
        entered = self.curve(self.data, subjects["start"].first().to_numpy())(points)[2]
        return np.log(own / entered)

    def derivatives(self, point, h=2e-4):
        """Each subject's score, and the inverse of the whole information."""
        steps = h * np.eye(len(point))
        around = np.stack([point + steps, point - steps])
        points = np.stack([around[:, :, None] + steps, around[:, :, None] - steps])
        values = self.terms(points.reshape(-1, len(point))).reshape(*points.shape[:-1], -1)
        second = (values[0, 0] - values[0, 1] - values[1, 0] + values[1, 1]).sum(axis=-1)
        scores = (self.terms(around[0]) - self.terms(around[1])) / (2 * h)
        return scores, np.linalg.inv(-second / (4 * h * h))


def assert_matches_dense(data, terms, rate, ties):
    """The likelihood, its maximum, both kinds of errors, and a path's survival with its errors."""
    model = build(data, terms, cm.OddsMixtureCure, rate=rate, ties=ties)
    res, dense = model.fit(), Dense(data, rate, ties)
    point = dense.point(res)
    scores, inverse = dense.derivatives(point)
    assert_allclose(res.llf, dense.terms(point[None]).sum(), rtol=1e-10)
    assert_allclose(scores.sum(axis=1), 0, atol=1e-4)
    robust = inverse @ scores @ scores.T @ inverse
    for fitted, covariance in ((res, inverse), (model.fit(cov_type="robust"), robust)):
        assert_allclose(fitted.cov_params(), covariance[:4, :4], rtol=1e-4, atol=1e-5)
        found = fitted.get_prediction(PATH, "survival", [0.5, 1, 2]).summary_frame()
        for time, row in found.loc["A"].iterrows():
            curve = dense.curve(PATH, time)
            slope = common.derivative(lambda x, at=curve: at(x[None])[2].item(), point, 1e-5)
            assert_allclose(row["predicted"], curve(point[None])[2].item(), rtol=1e-9)
            assert_allclose(row["se"], np.sqrt(slope @ covariance @ slope), rtol=1e-4)

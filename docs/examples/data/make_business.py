"""Write the simulated files of the notebooks on loans, warranty returns and conversion."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

HERE = Path(__file__).parent
TODAY = pd.Timestamp("2024-12-31")


def loans(rng: np.random.Generator, n: int = 4500) -> dict[str, pd.DataFrame]:
    """Interest-only loans of 2019 to 2024, and the defaults that are still to come."""
    age = rng.uniform(0.1, 72, n)  # in months
    region, score = rng.integers(0, 12, n), rng.normal(680, 50, n).round()
    secured, term = rng.integers(0, 2, n), rng.choice([36, 60], n)
    points = (score - 680) / 50
    log_odds = -1.2 - 0.7 * points - 0.8 * secured + rng.normal(0, 0.4, 12)[region]
    default = np.where(rng.random(n) < expit(log_odds), 12 * rng.weibull(1.6, n), np.inf)
    prepaid = 55 * np.exp(-0.2 * points) * rng.weibull(1.3, n)
    ends = np.array([default, prepaid, term, age])
    book = pd.DataFrame(
        {
            "issued": (2025 - age / 12).astype(int),
            "region": np.array(list("ABCDEFGHIJKL"))[region],
            "score": score.astype(int),
            "secured": secured,
            "term": term,
            "balance": (12_000 * rng.lognormal(0, 0.5, n)).round(-2).astype(int),
            "months": np.ceil(100 * ends.min(axis=0)) / 100,
            "status": np.array(["default", "prepaid", "matured", "live"])[ends.argmin(axis=0)],
        }
    )
    to_come = (book["status"] == "live") & (ends[:3].argmin(axis=0) == 0)
    future = book[["balance"]].assign(months_ahead=(default - age).round(2))[to_come]
    return {"loans": book, "loans_future": future}


def warranty(rng: np.random.Generator, n: int = 60_000) -> dict[str, pd.DataFrame]:
    """Counts of units by their dates of sale and return, and the returns still to come."""
    age = rng.integers(1, 901, n)  # in days
    batch = (900 - age) // 180
    defective = rng.random(n) < np.array([0.02, 0.02, 0.04, 0.02, 0.06])[batch]
    life = np.where(defective, np.ceil(300 * rng.weibull(1.5, n)), np.inf)
    sold = TODAY - pd.to_timedelta(age, "D")
    returned = sold + pd.to_timedelta(np.where(life <= np.minimum(age, 730), life, np.nan), "D")
    units = pd.DataFrame(
        {"batch": np.array(list("ABCDE"))[batch], "sold": sold, "returned": returned}
    )
    counts = units.groupby(list(units), dropna=False).size().reset_index(name="units")
    future = units[(age < life) & (life <= 730)].groupby("batch").size().reset_index(name="units")
    return {"warranty": counts, "warranty_future": future}


def conversion(rng: np.random.Generator, n: int = 13_000) -> dict[str, pd.DataFrame]:
    """Visitors whom variant B brings to buy sooner, and on phones also more often."""
    b, phone, seen = rng.random(n) < 0.5, rng.random(n) < 0.5, rng.uniform(1, 150, n)
    buys = rng.random(n) < np.where(phone, np.where(b, 0.26, 0.20), 0.30)
    at_once = rng.random(n) < np.where(b, 0.30, 0.15)
    delay = np.ceil(100 * np.where(b, 18, 30) * rng.exponential(size=n)) / 100
    wait = np.where(buys, np.where(at_once, 0, delay), np.inf)
    visitors = {
        "variant": np.where(b, "B", "A"),
        "device": np.where(phone, "phone", "desktop"),
        "days": np.minimum(wait, seen).round(2),
        "bought": (wait <= seen).astype(int),
    }
    return {"conversion": pd.DataFrame(visitors)}


if __name__ == "__main__":
    for simulate in (loans, warranty, conversion):
        for name, table in simulate(np.random.default_rng(0)).items():
            table.to_csv(HERE / f"{name}.csv", index=False)

"""Write the simulated files of registry.ipynb: python docs/examples/data/make_registry.py"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import curemodels as cm

N, END = 5000, 2020
rng = np.random.default_rng(0)
rates = cm.simulate.population_rates().round({"rate": 7})

age, year = rng.uniform(40, 85, N).round(1), rng.uniform(2000, 2015, N).round(2)
sex = rng.choice(["female", "male"], N)
spread = rng.random(N) < expit(-0.4 + 0.03 * (age - 62))  # more often in the old

# Cure is level up to the age of 60, and then falls ever faster.
uncured = rng.random(N) < expit(-1.2 + 1.8 * spread + 0.003 * np.maximum(age - 60, 0) ** 2)
death = np.where(uncured, rng.weibull(1.2, N) * np.where(spread, 1.3, 2.2), np.inf)

# The population's hazard is constant from each birthday or new year to the next.
hazard = rates.set_index(["sex", "age", "year"])["rate"]
now = np.zeros(N)
while (year + now < END).any():
    whole_age, whole_year = np.floor([age + now + 1e-9, year + now + 1e-9]).astype(int)
    cells = zip(sex, whole_age.clip(max=109), whole_year.clip(max=END - 1), strict=True)
    other = now + rng.exponential(1 / hazard.loc[list(cells)].to_numpy())
    now = np.minimum(whole_age - age, whole_year - year) + 1
    death = np.where(other < now, np.minimum(death, other), death)

patients = pd.DataFrame(
    {
        "year": year,
        "age": age,
        "sex": sex,
        "stage": np.where(spread, "spread", "local"),
        "years": np.minimum(death, END - year).round(3).clip(min=0.001),
        "died": (death < END - year).astype(int),
    }
)
patients.to_csv(Path(__file__).with_name("simulated_registry.csv"), index=False)
rates.to_csv(Path(__file__).with_name("simulated_life_table.csv"), index=False)

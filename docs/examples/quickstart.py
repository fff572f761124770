"""Fit a Cox mixture cure model to the colon cancer trial, and predict who is cured."""

import curemodels as cm

colon = cm.datasets.load_colon()
res = cm.CoxMixtureCure.from_formula("Surv(time, status) ~ age | rx + node4", colon).fit()
print(res.summary())

patients = colon.head()
print("\nChance of cure for the first five patients:")
print(patients[["age", "rx", "node4"]].assign(cure=res.predict(patients, which="cure").round(3)))

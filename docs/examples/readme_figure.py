"""Draw the README's figure. From the project's root: python docs/examples/readme_figure.py"""

import curemodels as cm

colon = cm.datasets.load_colon()
res = cm.CoxMixtureCure.from_formula("Surv(time, status) ~ age | rx + node4", colon).fit()
figure = res.plot_survival(by="rx", at_risk=True)
figure.axes[0].set(xlabel="Days", ylabel="Free of recurrence")
figure.set_size_inches(6.4, 3.9)
figure.savefig("docs/_static/colon.png", dpi=110)

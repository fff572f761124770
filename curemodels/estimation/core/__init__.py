"""What all estimators share: the sample, links, Newton's method and the forms of a result."""

from curemodels.estimation.core.estimator import Estimate, Estimator, Search, Settings
from curemodels.estimation.core.numerics import Array, chunks, quiet, thin
from curemodels.estimation.core.sample import Covariates, Sample

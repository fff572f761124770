"""What ``pandas.read_sas`` gives for the zeros of a transport file is 0 everywhere."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

import curemodels as cm
from tests.formula.helpers import COLON, build, fit, same

ZERO = 16.0**-65
TRUE = COLON.drop(columns="rx").assign(
    dose=np.where(COLON["rx"] == "Obs", 0, 50),
    CNSR=1 - COLON["status"],
    entry=COLON["time"] // 4 * COLON["sex"],
    w=COLON["site"] % 3,
)
TRUE = TRUE[::3].astype(float)
SAS = TRUE.mask(TRUE == 0, ZERO)
FORMS = {
    "floats": lambda d: d,
    "negative": lambda d: d.mask(d == ZERO, -ZERO),
    "nullable": lambda d: d.astype("Float64"),
    "arrow": lambda d: d.astype("float64[pyarrow]"),
    "sparse": lambda d: d.astype(pd.SparseDtype(float)),
    "objects": lambda d: d.astype(object),
    "text": lambda d: d.astype(str),
    "csv": lambda d: pd.read_csv(io.StringIO(d.to_csv(float_format="%g"))),
    "polars": lambda d: pl.DataFrame(d.to_dict("list")),
}


@pytest.mark.parametrize("form", FORMS)
def test_outcomes_terms_weights_subsets_and_new_rows(form):
    data, options = FORMS[form](SAS), {"weights": "w", "subset": "dose > 0"}
    terms, response = "I(node4 > 0) + sex", "entry, time, CNSR == 0"
    res, right = (fit(terms, d, response, **options) for d in (data, TRUE))
    same(res.params, right.params)
    assert len(res.predict()) == ((TRUE["dose"] > 0) & (TRUE["w"] > 0)).sum()
    same(right.predict(data), right.predict(TRUE))


@pytest.mark.parametrize("ordered", [False, True])
def test_a_level_of_zero(ordered):
    mixed = SAS["dose"].where(SAS["sex"] == 1, TRUE["dose"])
    data = SAS.assign(dose=pd.Categorical(mixed, ordered=ordered))
    same(fit("dose", data).params, fit("C(dose)", TRUE).params)
    assert build("1", data, subset="dose == 0").nobs == (TRUE["dose"] == 0).sum()


def test_arrays_are_read_and_left_as_they_were():
    def from_arrays(data):
        arrays = {name: column.to_numpy().copy() for name, column in data.items()}
        outcome = cm.Surv(arrays["entry"], arrays["time"], arrays["status"])
        model = cm.CoxMixtureCure(outcome, None, arrays["node4"], arrays["w"])
        np.testing.assert_array_equal(np.column_stack(list(arrays.values())), data)
        return np.column_stack([model.exog_incidence, model.fit().predict()])

    np.testing.assert_array_equal(from_arrays(SAS), from_arrays(TRUE))


def test_the_logarithm_of_zero_is_not_a_number():
    with pytest.raises(cm.CureDataError, match="infinite"):
        build("log(dose)", SAS)


def test_other_tiny_numbers_stay():
    tiny = TRUE.assign(age=TRUE["age"] * 1e-80)
    assert (TRUE["age"] == 54).any()
    same(fit("age", tiny).predict(), fit("age", TRUE).predict())

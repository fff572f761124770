"""The coefficients' errors, intervals and table."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from curemodels._capabilities import refusal
from curemodels._errors import check_choice
from curemodels.estimation.core import quiet
from curemodels.inference import intervals
from curemodels.inference.fit import Fit
from curemodels.inference.profiles import is_profiled, profile_limits, profile_pvalues


@quiet
def standard_errors(fit: Fit) -> pd.Series:
    """The standard errors."""
    return pd.Series(np.sqrt(np.diag(fit.cov_params)), fit.names, float)


def z_values(fit: Fit) -> pd.Series:
    """The estimates, less any bias of smoothing, over their errors; NaN for one that is fixed."""
    errors = standard_errors(fit)
    return fit.centred.params / errors.where(errors > 0)


def p_values(fit: Fit) -> pd.Series:
    """Two-sided p-values from the normal or Student's distribution, or a Firth fit's profiles."""
    if is_profiled(fit):
        return pd.Series(profile_pvalues(fit), fit.names)
    distance = np.abs(z_values(fit).to_numpy())
    tail = special.stdtr(fit.df_resid, -distance) if fit.settings.use_t else special.ndtr(-distance)
    return pd.Series(2 * tail, fit.names, float)


def replicate_table(fit: Fit) -> pd.DataFrame:
    """The bootstrap estimates, one row for each replicate that succeeded."""
    if fit.replicates is None:
        raise refusal("replicates")
    values = fit.replicates.params @ fit.blocks.to_user.T
    return pd.DataFrame(values, columns=fit.names).assign(**fit.fixed)


def covariance_of(fit: Fit, r_matrix: Any, column: Any, scale: Any, cov_p: Any, other: Any) -> Any:
    """The covariance of the estimates."""
    names = fit.names
    matrix = np.array(fit.cov_params if cov_p is None else cov_p) * (scale or 1.0)
    if r_matrix is not None:
        return np.asarray(r_matrix) @ matrix @ np.transpose(r_matrix if other is None else other)
    frame = pd.DataFrame(matrix, names, names)
    if column is None:
        return frame
    return (frame.iloc if np.asarray(column).dtype.kind == "i" else frame.loc)[column, column]


def confidence_limits(fit: Fit, alpha: float = 0.05, method: str | None = None) -> pd.DataFrame:
    """Confidence intervals for the parameters."""
    fit.require("limits", "An interval")
    if method is None:
        is_normal = fit.replicates is None or fit.is_corrected
        method = "profile" if is_profiled(fit) else "normal" if is_normal else "basic"
    check_choice("method", method, ("basic", "percentile", "bc", "normal", "profile"))
    if method == "profile":
        return pd.DataFrame(profile_limits(fit, alpha), index=fit.names)
    fit = fit.centred
    params = fit.params.to_numpy()
    if method == "normal" or len(replicate_table(fit)) < 2:
        critical = intervals.critical_value(alpha)
        if fit.settings.use_t:
            critical = special.stdtrit(fit.df_resid, 1 - alpha / 2)
        limits = intervals.wald(params, standard_errors(fit).to_numpy(), critical, "linear")
    else:
        limits = intervals.from_replicates(params, replicate_table(fit).to_numpy(), alpha, method)
    return pd.DataFrame(np.column_stack(limits), index=fit.names)


@quiet
def coefficient_table(fit: Fit, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
    """The table of coefficients."""
    shown = np.exp if exponentiate else np.positive
    table = pd.DataFrame({"estimate": shown(fit.params)})
    if fit.cov_type is None:
        return table
    limits = shown(confidence_limits(fit, alpha))
    table["se"] = standard_errors(fit) * (table["estimate"] if exponentiate else 1)
    table["z"], table["pvalue"] = z_values(fit), p_values(fit)
    return table.assign(ci_lower=limits[0], ci_upper=limits[1])


def criteria(fit: Fit, df: float | None = None) -> tuple[float, float]:
    """Akaike's and Schwarz's criteria."""
    fit.require("aic", "AIC or BIC")
    size = fit.df if df is None else df
    return 2 * size - 2 * fit.llf, float(np.log(fit.study.counts.nobs)) * size - 2 * fit.llf


def chosen_alpha(fit: Fit) -> float | tuple[float, float]:
    """The elastic net's alpha; or the incidence's and the latency's, if they differ."""
    path = fit.whole_path
    alpha = float(path.alphas[path.chosen])
    # Fifteen digits undo the rounding of a share, and give back the number that was typed.
    first, second = (alpha if s == 1 else float(f"{alpha * s:.15g}") for s in path.shares)
    return alpha if first == second else (first, second)


def path_table(fit: Fit) -> pd.DataFrame:
    """The estimates along the elastic net's path."""
    path = fit.whole_path
    alphas = pd.Index(path.alphas, name="alpha")
    return pd.DataFrame(path.params @ fit.blocks.to_user.T, alphas, fit.names)

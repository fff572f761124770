"""Four public studies, exported from the R packages ``survival`` and ``boot``."""

from importlib import resources as _resources

import pandas as _pd

__all__ = ["load_colon", "load_colon_deaths", "load_gbsg", "load_melanoma", "load_stanford"]


def _read(name: str) -> _pd.DataFrame:
    with _resources.files(__name__).joinpath(f"{name}.csv").open("rb") as file:
        return _pd.read_csv(file)


def load_colon() -> _pd.DataFrame:
    """Recurrence after adjuvant therapy for colon cancer: 929 patients.

    Returns
    -------
    DataFrame
        ============ ==================================================================
        ``id``       Patient number
        ``time``     Days to recurrence or censoring
        ``status``   1 recurrence, 0 censored
        ``rx``       ``Obs`` observation, ``Lev`` levamisole, ``Lev+5FU`` with fluorouracil
        ``sex``      1 male, 0 female
        ``age``      Years
        ``obstruct`` 1 if the tumour obstructed the colon
        ``perfor``   1 if the colon was perforated
        ``adhere``   1 if the tumour adhered to nearby organs
        ``nodes``    Positive lymph nodes; missing for 18
        ``differ``   Differentiation: 1 well, 2 moderate, 3 poor; missing for 23
        ``extent``   Spread: 1 submucosa, 2 muscle, 3 serosa, 4 contiguous structures
        ``surg``     Time from surgery to registration: 0 short, 1 long
        ``node4``    1 if more than four nodes were positive
        ============ ==================================================================

    Notes
    -----
    From Moertel et al. (1990), through the R package ``survival`` by Terry Therneau (LGPL-2+).
    """
    return _read("colon")


def load_colon_deaths() -> _pd.DataFrame:
    """Overall survival in the trial of `load_colon`.

    Returns
    -------
    DataFrame
        The same patients and columns, with ``time`` the days to death from any cause or to
        censoring, and ``status`` 1 for a death.
    """
    return load_colon().assign(**_read("colon_deaths"))


def load_melanoma() -> _pd.DataFrame:
    """Survival after surgery for melanoma in Odense: 205 patients.

    Use ``Surv(time, status == 1)`` for death from melanoma.

    Returns
    -------
    DataFrame
        ============= ==================================================
        ``time``      Days from the operation
        ``status``    1 died of melanoma, 2 alive, 3 died of other causes
        ``sex``       1 male, 0 female
        ``age``       Years
        ``year``      Year of the operation
        ``thickness`` Tumour thickness in mm
        ``ulcer``     1 if the tumour was ulcerated
        ============= ==================================================

    Notes
    -----
    From Andersen et al. (1993), through the R package ``boot`` by Angelo Canty and Brian Ripley
    (unlimited distribution).
    """
    return _read("melanoma")


def load_gbsg() -> _pd.DataFrame:
    """Node-positive breast cancer in the German Breast Cancer Study Group: 686 patients.

    Returns
    -------
    DataFrame
        =========== ===================================================
        ``pid``     Patient number
        ``age``     Years
        ``meno``    1 after the menopause
        ``size``    Tumour size in mm
        ``grade``   Tumour grade, 1 to 3
        ``nodes``   Positive lymph nodes
        ``pgr``     Progesterone receptors, fmol/l
        ``er``      Oestrogen receptors, fmol/l
        ``hormon``  1 if given hormonal therapy
        ``rfstime`` Days to recurrence, death or the end of follow-up
        ``status``  1 recurrence or death, 0 censored
        =========== ===================================================

    Notes
    -----
    From Schumacher et al. (1994), through the R package ``survival`` by Terry Therneau (LGPL-2+).
    """
    return _read("gbsg")


def load_stanford() -> _pd.DataFrame:
    """Survival after heart transplantation at Stanford: 184 patients.

    Returns
    -------
    DataFrame
        ========== =====================================
        ``id``     Patient number
        ``time``   Days to death or censoring
        ``status`` 1 died, 0 censored
        ``age``    Years
        ``t5``     Tissue mismatch score; missing for 27
        ========== =====================================

    Notes
    -----
    From Miller and Halpern (1982), through the R package ``survival`` by Terry Therneau (LGPL-2+).
    """
    return _read("stanford2")

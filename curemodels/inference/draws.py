"""Fits drawn from a fit's uncertainty, each with valid curves."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from curemodels._errors import UnsupportedError, warn
from curemodels._progress import watch
from curemodels.estimation.core.numerics import Array
from curemodels.inference.fit import Fit


def drawn_fits(fit: Fit, count: int, rng: Any) -> Iterator[Fit]:
    """The bootstrap's refits in random order if it has them, or else normal draws."""
    if not fit.has_errors:
        raise UnsupportedError("This fit has no errors, so nothing can be drawn from it.")
    generator = np.random.default_rng(rng)
    if fit.errors == "bootstrap":
        refits = list(fit.each_replicate())
        rounds = [generator.permutation(len(refits)) for _ in range(-(-count // len(refits)))]
        yield from (refits[i] for i in np.concatenate(rounds)[:count])
        return
    kept, rejected = 0, 0
    while kept < count:
        estimate = fit.closed_form.draw(fit.estimator, fit.estimate, generator)
        if estimate is not None:
            kept += 1
            yield fit.refitted(estimate, fit.sample)
        elif (rejected := rejected + 1) > 100 + 10 * count:
            raise UnsupportedError("Hardly any draw is a survival curve. Use fewer knots.")
    if rejected > 5 + 0.05 * count:
        warn(
            f"{rejected} draws were no survival curves and were replaced, so the draws may vary "
            "less than the errors say. Use fewer knots."
        )


def drawn_values(fit: Fit, values: Callable[[Fit], Array], count: int, rng: Any) -> Array:
    """A function of each drawn fit, as a row."""
    fits = watch(drawn_fits(fit, count, rng), "draws", count)
    drawn = np.array([values(one).ravel() for one in fits])
    if fit.errors != "bootstrap" and not len(fit.estimate.nuisance):
        centre = values(fit).ravel()
        moved = ~np.isclose(drawn, centre, equal_nan=True)
        lean = (np.sign(np.nan_to_num(drawn - centre)) * moved).mean(axis=0)
        if np.abs(lean).max(initial=0) > 0.2 + 4 / np.sqrt(count):
            warn(
                "The draws lie mostly to one side of the estimate, since the likelihood is far "
                "from normal. Draw from results.bootstrap(), or fit a simpler curve."
            )
    return drawn

"""What the kernel models share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import Doubt, check_choice, listing
from curemodels.base.model import CureModel
from curemodels.diagnostics.doubts.kernel import unequal_follow_up
from curemodels.estimation.core import Array, Estimate, Sample
from curemodels.estimation.core.design import Scaling
from curemodels.estimation.kernel.beran import KERNELS
from curemodels.formula import checks
from curemodels.formula.dataset import CleanData
from curemodels.formula.smoothing import smoothing_design
from curemodels.formula.terms.design import Design
from curemodels.formula.terms.syntax import Layout
from curemodels.inference.blocks import Blocks


def read_bandwidth(bandwidth: Any, kernel: str, names: list[str]) -> tuple[float, ...] | None:
    """One bandwidth for each of ``names``, or None to cross-validate."""
    check_choice("kernel", kernel, KERNELS)
    if isinstance(bandwidth, str) and bandwidth == "cv":
        return None
    try:
        named = isinstance(bandwidth, Mapping) and set(bandwidth) == set(names)
        values = np.asarray([bandwidth[n] for n in names] if named else bandwidth, dtype=float)
        if (values > 0).all():
            return tuple(np.broadcast_to(np.minimum(values, 1e150), len(names)).tolist())
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"bandwidth must be 'cv', a positive number, or one for each of [{listing(names)}] as a "
        f"list or dict; not {bandwidth!r}."
    )


class KernelModel(CureModel):
    """A model whose curves are Beran's. Its latency design is what it smooths over."""

    _has_slopes = False

    @classmethod
    def _layout(cls, options: dict[str, Any]) -> Layout:
        return "single"

    def _latency_design(self, dataset: CleanData) -> Design:
        return smoothing_design(dataset)

    def _scale_latency(self, z: Array, design: Design, weights: Array) -> Scaling:
        checks.check_constant(z, design.columns, "smoothed")
        return Scaling(np.zeros(len(z)), np.ones(len(z)))  # bandwidths are in the user's units

    def _data_doubts(self, dataset: CleanData, sample: Sample) -> list[Doubt]:
        return unequal_follow_up(dataset, sample)

    def _blocks(self) -> Blocks:
        return Blocks()

    def _exact(self) -> tuple[bool, ...]:
        """Which columns are matched rather than smoothed: factors and two-valued ones."""
        design, rows = self._study.recipe.latency, self._study.sorted_rows
        pairs = zip(design.is_categorical, rows.z, strict=True)
        return tuple(bool(factor or ((c == c.min()) | (c == c.max())).all()) for factor, c in pairs)

    def _smoothed(self) -> list[str]:
        """What there is a bandwidth for."""
        columns = self._study.recipe.latency.columns
        return [name for name, exact in zip(columns, self._exact(), strict=True) if not exact]

    def _bandwidth(self, estimate: Estimate) -> Array:
        return estimate.bandwidth

    def _bandwidths(self, estimate: Estimate) -> pd.Series:
        return pd.Series(self._bandwidth(estimate), self._smoothed(), float)

    def _list_bandwidths(self, widths: Array) -> str:
        return ", ".join(f"{n} {h:.4g}" for n, h in zip(self._smoothed(), widths, strict=True))

    def _facts(self, estimate: Estimate) -> list[tuple[str, str]]:
        text = self._list_bandwidths(self._bandwidth(estimate))
        chosen = " (cross-validated)" if isinstance(self._options["bandwidth"], str) else ""
        return [
            ("Kernel", self._options["kernel"]),
            ("Bandwidth", text + chosen if text else "none: exact groups"),
        ]

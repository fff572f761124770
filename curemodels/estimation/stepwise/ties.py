"""How heavily the event times are tied, and which likelihood that calls for."""

from curemodels.estimation.core import Sample

HEAVY = 0.01  # Breslow's likelihood shrinks a log hazard ratio by about the chance of a tie


def chance_of_tie(sample: Sample, across_rows: bool = False) -> float:
    """The chance that two events share a time; or that two do which are not of one row."""
    weights = sample.weights[sample.event]
    whole = not (sample.sampled or across_rows or (weights % 1).any())
    with_itself = weights.sum() if whole else weights @ weights
    pairs = weights.sum() ** 2 - with_itself
    return (
        float((sample.deaths @ sample.deaths - with_itself) / pairs)
        if pairs > 1e-9 * with_itself
        else 0.0
    )


def heavy_ties(sample: Sample) -> str | None:
    """Why Breslow's likelihood would mislead, if it would."""
    if (chance := chance_of_tie(sample)) > HEAVY:
        return f"{chance:.1%} of the pairs of events are tied"
    last = slice(sample.starts[-1], sample.tail)
    if sample.weights[last] @ ~sample.event[last] > sample.weights[sample.tail :].sum():
        return "most of those who reach the last event are tied with it"
    return None

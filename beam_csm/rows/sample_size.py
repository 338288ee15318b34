"""How large a reference facility location needs for a table.

Members fit the chance features of a small reference, and then serve it better than other rows. A
trial on the usual sample measures by how much. Like any error of sampling, that excess shrinks with
the square root of the sample's size.
"""

import math

import numpy as np

from beam_csm.events import columns
from beam_csm.events.columns import Features
from beam_csm.objectives.base import as_rows
from beam_csm.objectives.facility_location.objective import FacilityLocation
from beam_csm.objectives.lengths import as_points
from beam_csm.oracles.base import Oracle
from beam_csm.search.greedy import greedy

LARGEST_SAMPLE = 8192
_MOST_PAIRS = 2**28  # of a row and a reference point, which takes some seconds
_TOLERATED_EXCESS, _ALARMING_EXCESS = 0.05, 0.15
_MOST_HELD_OUT = 2048


def needed(
    oracle: Oracle, k: int, drawn: Features, usual: int, rows: int
) -> tuple[int, str | None]:
    """Returns how many of the `drawn` events to use, and a warning if that is far too few."""
    if drawn[0].size <= usual:
        return usual, None
    excess = _excess(oracle, k, drawn, usual)
    affordable = min(drawn[0].size, _MOST_PAIRS // rows)
    size = max(usual, min(affordable, math.ceil(usual * (excess / _TOLERATED_EXCESS) ** 2)))
    if size == rows or excess * math.sqrt(usual / size) < _ALARMING_EXCESS:
        return size, None
    return size, (
        f"the chosen rows fit a sample of {size:,} much better than the whole table; for a better "
        "choice in more time, give the oracle a larger reference"
    )


def _excess(oracle: Oracle, k: int, drawn: Features, size: int) -> float:
    """The share of its value for each point that a choice from a sample loses on other points."""
    sample = columns.between(drawn, 0, size)
    trial = oracle.objective(sample)
    assert isinstance(trial, FacilityLocation)
    length = len(trial.reference_transposed)
    trial.append(columns.take(sample, np.delete(np.arange(size), [*trial.refusals(sample)])))
    chosen = greedy(trial.evaluate(()), np.arange(len(trial)), k)
    members = as_points(trial.features[0], length)[as_rows(chosen.members)]
    held_out = as_points(drawn[0].slice(size, size + _MOST_HELD_OUT), length)
    similarities = trial.similarity.between(held_out, trial.similarity.transposed(members))
    served = float(similarities.max(axis=1, initial=0).mean())
    return max(1 - served * len(trial) / chosen.value, 0.0)

"""The two ways to choose among one key's rows.

Nobody watches a table's selection change, so plain greedy is the usual way. If an option asks for
an order, an algorithm or a rule other than a budget, the rows go through the same `Stream` as a
pipeline's events.
"""

import warnings
from typing import NamedTuple

import numpy as np

from beam_csm.algorithms.living.budget import Budget
from beam_csm.algorithms.living.greedy import best_of, greedy_sets
from beam_csm.engine import incidents, sampling
from beam_csm.engine.living_stream import stream_class
from beam_csm.events import columns
from beam_csm.events.columns import Features, GrowingArray
from beam_csm.events.rules import costs_in
from beam_csm.objectives.base import Objective, as_rows
from beam_csm.objectives.forms import forms_of
from beam_csm.oracles.vectors import FacilityLocation
from beam_csm.rows import sample_size
from beam_csm.rows.reading import RowsOfKey, TableReader
from beam_csm.search.greedy import greedy, ranked

_MOST_BYTES, _FEWEST_ROWS_AT_ONCE = 2**29, 512


class Pick(NamedTuple):
    """A chosen row: its position in the table, and what it adds to the rows ranked above it."""

    position: int
    gain: float


def sample(reader: TableReader, group: RowsOfKey, is_greedy: bool) -> Features | None:
    """Draws a sample of the key's rows, if the oracle needs one for a reference.

    It is the one that a pipeline would draw, unless greedy needs more for facility location. In a
    sum, a larger sample would change that term's weight.
    """
    oracle, k = reader.oracle, reader.options.k
    if not oracle.needs_sample:
        return None
    may_grow = is_greedy and type(oracle) is FacilityLocation
    sampler = sampling.Sampler(reader.options.seed, k, may_grow * sample_size.LARGEST_SAMPLE)
    for part in group.parts(False):
        sampler.add(reader.options.rules.scored(part.with_ids()))
    size, warning = sampler.size, None
    if may_grow and sampler.count:
        size, warning = sample_size.needed(oracle, k, sampler.drawn, size, sampler.count)
    if warning := sampler.warning() or warning:
        warnings.warn(warning, stacklevel=3)
    return columns.between(sampler.drawn, 0, size)


def by_greedy(reader: TableReader, group: RowsOfKey, objective: Objective) -> list[Pick]:
    """Runs greedy. Whenever the rows outgrow memory, only its first 2k picks so far are kept."""
    k, rules = reader.options.k, reader.options.rules
    held, costs = GrowingArray(np.empty(0, np.int64)), GrowingArray(np.empty(0))

    def best(times: int) -> tuple[int, ...]:
        """Greedy's picks for so many times k and the budget. Spares are those of all its sets."""
        objective.check_k(k, len(objective))
        count = times * k
        if rules.budget:
            budget = Budget.of(times * rules.budget, costs.view)
            sets = greedy_sets(objective, np.arange(len(objective)), count, budget)
            return tuple(
                {row for s in (sets if times > 1 else [best_of(sets)]) for row in s.members}
            )
        if (picks := forms_of(objective).greedy(objective, count)) is not None:
            return tuple(picks.tolist())
        return greedy(objective.evaluate(()), np.arange(len(objective)), count).members

    for part in group.parts(True):
        stop, oracle_columns = 0, len(part.arrivals.features) - rules.has_rule_columns
        while (start := stop) < len(part.positions):
            # Each append may copy all earlier rows, so it takes as many as seem to fit.
            room = _MOST_BYTES * len(objective) // (objective.footprint + 1) - len(objective)
            stop = min(start + max(room, _FEWEST_ROWS_AT_ONCE), len(part.positions))
            positions = part.positions[start:stop]
            features = columns.between(part.arrivals.features, start, stop)
            if refused := objective.refusals(features[:oracle_columns]):
                reader.reject(positions, refused)
                good = np.delete(np.arange(len(positions)), list(refused))
                positions, features = positions[good], columns.take(features, good)
            if rules.budget:
                costs.extend(costs_in(rules.rule_columns(features)))
            objective.append(features[:oracle_columns])
            held.extend(positions)
            if objective.footprint > _MOST_BYTES and len(objective) > 4 * k:
                rows = np.sort(as_rows(best(2)))
                costs = GrowingArray(costs.view[rows]) if rules.budget else costs
                features, held = (
                    columns.take(objective.features, rows),
                    GrowingArray(held.view[rows]),
                )
                objective = objective.empty()
                objective.append(features)
    if not len(objective):
        return []
    members = best(1)
    if rules.budget:  # They were picked by gain for cost.
        return [Pick(int(held.view[row]), gain) for row, gain in ranked(objective, members)]
    gains = np.diff(objective.evaluate(members).prefix_values(), prepend=0.0)
    return list(map(Pick, held.view[list(members)].tolist(), gains.tolist()))


def as_a_stream(reader: TableReader, group: RowsOfKey, objective: Objective) -> list[Pick]:
    """Takes the rows as events, and returns the final members."""
    options = reader.options
    stream = stream_class(options)(options, objective, group.key)
    for part in group.parts(True):
        _, refused = stream.feed(part.with_ids(), stop_at_refusal=reader.on_rejected is None)
        reader.reject(part.positions, refused)
    if group.end_micros is not None and options.rules.timed:
        stream.advance(group.end_micros)
    stream.settle()
    if reader.oracle.needs_sample:  # A sample of all rows describes them, whatever their order.
        stream.incidents.pop(incidents.STALE_REFERENCES, None)
    for _, warning in stream.incidents.values():
        warnings.warn(warning, stacklevel=3)
    return [
        Pick(int(member.id) - 1 if reader.labels.id is None else member.kept["row"], member.gain)
        for member in stream.ranking()
    ]

"""Completes an update that lacks some columns, from the version of its row that a key holds."""

import json
from dataclasses import replace

from beam_csm.events.arrivals import Arrivals
from beam_csm.events.columns import Column
from beam_csm.events.rules import DELETE, KIND, PLAIN, UNSENT, Rules
from beam_csm.events.values.placeholders import PLACEHOLDER
from beam_csm.events.values.serialization import to_json
from beam_csm.transforms.shuffle.parcels import Parcel

NOT_HELD = (
    "the change log did not send what the oracle reads, and this key holds no earlier version of "
    "the row; set the table's REPLICA IDENTITY to FULL"
)
_IN_JSON = f':"{PLACEHOLDER}"'


def rows_in(parcel: Parcel, rules: Rules) -> list[int]:
    """Finds the updates whose features or kept fields were not all sent."""
    if not rules.upsert:
        return []
    kinds = rules.rule_columns(parcel.arrivals.features)[:, KIND]
    kept = enumerate(parcel.arrivals.kept or ())
    rows = [row for row, text in kept if _IN_JSON in text and kinds[row] < DELETE]
    return [*rows, *(kinds < PLAIN).nonzero()[0].tolist()]


def completed(update: Arrivals, held: Arrivals | None, rules: Rules) -> Arrivals | None:
    """If nothing is `held`, a kept field becomes null, and an update without features is None."""
    features, rule_row = update.features, update.features[-1].values.copy()
    if rule_row[KIND] < PLAIN:
        if held is None:
            return None
        rule_row[KIND] -= UNSENT
        own = -1 - rules.weighted  # The columns before these are the oracle's.
        features = *held.features[:own], *features[own:-1], Column.of_matrix(rule_row[None])
    if update.kept is None:
        return replace(update, features=features)
    earlier = json.loads(held.kept[0]) if held is not None and held.kept else {}
    kept = {
        name: earlier.get(name) if value == PLACEHOLDER else value
        for name, value in json.loads(update.kept[0]).items()
    }
    return replace(update, features=features, kept=[to_json(kept)])

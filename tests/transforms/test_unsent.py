"""An update that lacks columns may wait in a stream's state, so its marks are a stored format."""

import json
from pathlib import Path

import numpy as np

from beam_csm import io
from beam_csm.engine.options import Options
from beam_csm.events import changes
from beam_csm.events.arrivals import Labels
from beam_csm.events.batch import EventBatch
from beam_csm.events.intake import Intake
from beam_csm.events.rules import KIND, PLAIN
from beam_csm.transforms.keys import unsent
from beam_csm.transforms.shuffle.parcels import Parcel, Sealed, named
from tests.io.test_changes import UNSENT, change
from tests.transforms.harness import TAGS

GOLDEN = Path(__file__).parents[1] / "golden/parcel-unsent.bin"
RULES = Options(1, **changes.implied_options({}) | {"key_groups": None}).rules


def write_golden():
    """Run by hand, once, for a new version of the format."""
    row, labels = {"id": 1, "tags": ["x"], "title": "Ada"}, Labels(None, None, "title")
    log = [change("c", 0, row), change("u", 1, row | {"tags": [UNSENT], "title": UNSENT})]
    batch = changes.as_events(io.ReadChanges("debezium").changes_in(EventBatch(log)), labels, None)
    intake = Intake(labels, RULES, None, ["tags"])
    arrivals = intake.extract_and_admit(batch, TAGS.features).arrivals
    GOLDEN.write_bytes(Parcel(arrivals, np.zeros((4, 2), np.int64), named(2, [None])).seal())


def test_a_stored_update_is_completed_in_every_later_release():
    parcel = Sealed.of(GOLDEN.read_bytes()).open()
    assert set(unsent.rows_in(parcel, RULES)) == {1}
    held, update = parcel.arrivals.between(0, 1), parcel.arrivals.between(1, 2)
    whole = unsent.completed(update, held, RULES)
    assert whole.features[0].values.tolist() == held.features[0].values.tolist() != []
    assert json.loads(whole.kept[0]) == {"title": "Ada"}
    assert RULES.rule_columns(whole.features)[0, KIND] == PLAIN
    assert unsent.completed(update, None, RULES) is None

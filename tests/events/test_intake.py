"""The one path by which events are checked, and what it does when a user's oracle raises."""

import pytest

from beam_csm import Selector, oracles
from beam_csm.events.arrivals import Labels
from beam_csm.events.batch import EventBatch
from beam_csm.events.intake import Intake, extract
from beam_csm.events.rules import Rules


class Touchy(oracles.Score):
    def features(self, events, problems):
        if any(event.get("boom") for event in events):
            raise RuntimeError("no")
        return super().features(events, problems)


@pytest.mark.parametrize("raising", [{0}, {6}, {0, 1, 2}, {3, 4, 5, 6}, {1, 5}, set(range(7))])
def test_an_event_on_which_the_oracle_raises_costs_no_other_its_row(raising):
    events = [{"x": -1 if n == 4 else n, "boom": n in raising} for n in range(7)]
    (column,), problems = extract(Touchy("x").features, events)
    assert problems == {
        4: "field 'x' is negative (-1.0)",
        **dict.fromkeys(raising, "the oracle raised RuntimeError: no"),
    }
    assert column.size == 7
    good = [n for n in range(7) if n not in problems]
    assert [column.row(n).tolist() for n in good] == [[n] for n in good]


def test_a_delete_is_taken_when_the_oracle_raises_on_the_rest_of_its_batch():
    selector, rejected = Selector(2, Touchy("x"), delete_when="gone"), []
    selector.add({"id": "a", "x": 1})
    events = [{"id": "b", "x": 2, "boom": True}, {"id": "a", "gone": True}]
    assert [delta.removed for delta in selector.add_many(events, rejected.append)] == [["a"]]
    assert [record.line for record in rejected] == [1]
    assert selector.add({"id": "c", "x": 3}).value == 3


def test_ids_keys_and_times_stay_aligned_once_bad_events_are_dropped():
    events = [{"id": n, "shop": f"s{n}", "t": 1_700_000_000 + n, "x": n} for n in range(5)]
    del events[0]["shop"], events[2]["t"], events[3]["x"]
    intake = Intake(Labels("id", "t", None), Rules(), "shop")
    admitted = intake.extract_and_admit(EventBatch(events), oracles.Score("x").features)
    assert (admitted.arrivals.ids, admitted.keys) == (["1", "4"], ["s1", "s4"])
    assert (admitted.indexes.tolist(), sorted(admitted.problems)) == ([1, 4], [0, 2, 3])
    assert admitted.effective_micros.tolist() == [1_700_000_001 * 10**6, 1_700_000_004 * 10**6]

"""Packing, sealing and merging, against a plain sort."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pytest
from apache_beam.transforms.window import GlobalWindow, IntervalWindow
from apache_beam.utils.timestamp import Timestamp
from hypothesis import given
from hypothesis import strategies as st

from beam_csm import Rejected
from beam_csm.events.arrivals import Labels
from beam_csm.events.batch import EventBatch
from beam_csm.oracles import batching
from beam_csm.transforms.settings import Settings
from beam_csm.transforms.shuffle import ordering, packing
from beam_csm.transforms.shuffle.address import Address
from beam_csm.transforms.shuffle.parcels import Parcel, Sealed
from tests.transforms.driver import pack
from tests.transforms.harness import TAGS, event, random_events, shuffled


def sealed_apart(batches, **options):
    return [Sealed.of(data) for batch in batches for _, data in pack([batch], **options)]


def merged(batches, **options):
    return Parcel.concat(list(ordering.merge(sealed_apart(batches, **options))))


def split(events, size):
    return [EventBatch(events[at : at + size]) for at in range(0, len(events), size)]


IDS = st.integers(-(2**100), 2**100) | st.integers(-3, 12) | st.text("ab19", min_size=1, max_size=3)


@given(st.lists(st.tuples(st.integers(-2, 2), IDS), min_size=1, max_size=60), st.integers(1, 20))
def test_loose_events_sort_by_time_then_integers_then_text(pairs, size):
    events = [{"t": t, "id": name, "tags": []} for t, name in pairs]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ordering, "SLICE_BYTES", 1)
        patch.setattr(packing, "PARCEL_BYTES", 1000)
        got = merged(split(events, size)).arrivals
    pairs.sort(key=lambda pair: (pair[0], isinstance(pair[1], str), pair[1]))
    assert got.ids == [str(name) for _, name in pairs]
    assert got.times.tolist() == [t * 10**6 for t, _ in pairs]


def test_events_with_no_id_and_no_time_still_have_one_order():
    events = [{"tags": [n % 7], "note": n % 3} for n in range(40)]
    labels = Labels(None, None, "note")
    orders = [merged(split(shuffled(events, n), n), labels=labels).seal() for n in (3, 11, 40)]
    assert len(set(orders)) == 1


def test_each_event_keeps_its_file_and_line():
    batches = [
        EventBatch([event(2), event(4)], "b", 1, [1, 2], [10, 20]),
        EventBatch([event(1), event(2, "first")], "a", 0, [5, 6]),
        EventBatch([event(3)]),
    ]
    [(_, data)] = pack(batches)
    parcel = Sealed.of(data).open()
    places = [parcel.reject(row, "", Address(None, None, 0))[2:] for row in range(5)]
    assert places == [("a", 5), ("a", 6), ("b", 10), (None, None), ("b", 20)]


def test_a_merge_decodes_little_at_a_time(monkeypatch):
    monkeypatch.setattr(ordering, "SLICE_BYTES", 2000)
    monkeypatch.setattr(packing, "PARCEL_BYTES", 5000)
    parcels = sealed_apart(split(shuffled(random_events(3000)), 1000))
    taken = most_open = 0
    for part in ordering.merge(parcels):
        most_open = max(most_open, 3000 - taken - sum(each.size for each in parcels))
        taken += len(part)
    assert taken == 3000
    assert most_open < 200


def test_a_bundle_pools_its_batches_by_key():
    parcels = pack(split(random_events(600), 5), Settings(key="section"))
    assert sorted(key for key, _ in parcels) == ["a", "b", "c"]


def test_parcels_of_large_events_are_bounded():
    events = [event(n, body=np.random.default_rng(n).bytes(50_000)) for n in range(60)]
    parcels = sealed_apart([EventBatch(events)], labels=Labels(None, "t", "body"))
    assert sum(each.size for each in parcels) == 60
    assert max(each.raw_size for each in parcels) < packing.PARCEL_BYTES + 70_000


ODD_VALUES = [
    *(None, True, "", "\ud800", "\x00", b"\xff", -0.0, 1e308, float("nan"), float("-inf")),
    *(2**63, -(2**200), 10**5000, 1j, Decimal("NaN"), Decimal("sNaN"), Decimal("1e999999")),
    *([], [[1]], {}, {1: 2}, {"\ud800"}, object(), object, "9" * 5000, "1e999999999", "²"),
    *(dt.datetime.max, dt.date.min, dt.time(1), dt.timedelta(1), np.datetime64("NaT")),
    *(np.arange(2), np.array(1), np.float32("nan"), np.uint64(2**63), np.timedelta64(1, "s")),
    *(np.True_, "0001-01-01T00:00:00+23:00", Timestamp(micros=2**62)),
]


@pytest.mark.parametrize("role", ["id", "key", "time", "keep", "unnamed id"])
def test_no_value_of_a_field_stops_the_job(role):
    field = "id" if role == "unnamed id" else "odd"
    labels = Labels(*(field if role == name else None for name in ("id", "time", "keep")))
    settings = Settings(key=field if role == "key" else None)
    for value in ODD_VALUES:
        for events in ([{"tags": [], field: value}], [{"tags": [], field: v} for v in (1, value)]):
            outputs = pack([EventBatch(events)], settings, labels=labels)
            rejected = [each for each in outputs if isinstance(each, Rejected)]
            packed = [each for each in outputs if not isinstance(each, Rejected)]
            assert len(rejected) + sum(len(Sealed.of(d).open()) for _, d in packed) == len(events)
            for text in [key for key, _ in packed] + [r.record + r.reason for r in rejected]:
                text.encode()


def gather(events_and_windows):
    fn, batches = batching._ExtractFn(TAGS.features), []
    fn.start_bundle()
    for each, window in events_and_windows:
        batches += fn.process(each, Timestamp(each["t"]), window)
    return [*batches, *fn.finish_bundle()]


def test_loose_events_are_batched_by_window_at_their_earliest_timestamp():
    early, late = IntervalWindow(0, 10), IntervalWindow(5, 15)
    batches = gather([(event(7), early), (event(7), late), (event(2), early)])
    assert [(b.windows, b.timestamp, b.value.batch.timestamps) for b in batches] == [
        ((early,), 2, [7_000_000, 2_000_000]),
        ((late,), 7, [7_000_000]),
    ]


@pytest.mark.parametrize(
    ("body", "count", "sizes"),
    [("", 5000, [2048, 2048, 904]), ("x" * 2**20, 9, [4, 4, 1])],
    ids=["many", "large"],
)
def test_batches_are_bounded_by_count_and_by_size(body, count, sizes):
    batches = gather([(event(1, body=body), GlobalWindow())] * count)
    assert [len(each.value.batch.events) for each in batches] == sizes

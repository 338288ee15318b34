"""Whatever is done for a whole column at once must give what is done for each value alone."""

import datetime as dt

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from beam_csm.events.extraction import conditions
from beam_csm.events.extraction.items import item_sets
from beam_csm.events.extraction.times import NO_TIME, format_time, format_times
from beam_csm.events.values.serialization import columns_to_json, to_json

FIRST, LAST = -62_135_596_800 * 10**6, 253_402_300_800 * 10**6
ODD = ["null", "%b", '","', "\0\x1f\x7f", "\ud800", 2**70, 1e16, float("nan"), [None], b"x"]
VALUES = st.sampled_from([*ODD, dt.date(2024, 1, 31)]) | st.none() | st.text() | st.integers()


@given(st.lists(st.integers(FIRST, LAST) | st.sampled_from([NO_TIME, FIRST - 1, FIRST, 0, 1000])))
def test_times_print_alike(micros):
    micros = [*micros, *range(-8 * 10**6, 8 * 10**6, 10**6)]
    assert format_times(micros) == list(map(format_time, micros))
    ending = [*micros, LAST - 2, LAST]
    assert format_times(ending) == list(map(format_time, ending))


@given(
    st.lists(st.tuples(VALUES, VALUES), max_size=3), st.sampled_from(["b", "100%", 'a"', "null"])
)
def test_kept_fields_print_alike(rows, name):
    columns = [[row[place] for row in rows] for place in range(2)]
    assert columns_to_json(["a", name], columns) == [to_json({"a": a, name: b}) for a, b in rows]


@given(
    st.lists(st.sampled_from([None, True, False, 0, 1, 1.0, "1", "true", "no", "\ud800", [1]])),
    st.sampled_from(["f", "f=1", "f=true"]),
)
def test_a_condition_does_not_depend_on_the_other_events(values, condition):
    events, problems = [{"f": value} for value in values], {}
    (parsed,) = conditions.parse_conditions("pin_when", condition)
    for index, verdict in enumerate(parsed.holds(events, problems)):
        alone = {}
        assert verdict == parsed.holds([events[index]], alone)[0]
        assert problems.get(index) == alone.get(0)


def test_rows_of_any_length_become_sorted_sets():
    rng, lengths = np.random.default_rng(0), np.array([0, 1, 2, 31, 32, 33, 0, 200, 3])
    hashes = rng.choice(rng.integers(0, 2**64, 60, np.uint64), lengths.sum())
    expected = [sorted(set(row.tolist())) for row in np.split(hashes, lengths.cumsum()[:-1])]
    column = item_sets([(lengths, hashes)])
    assert [column.row(row).tolist() for row in range(column.size)] == expected

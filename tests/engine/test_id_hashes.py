"""Looking up a chunk's ids among a pool's rows."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from beam_csm import Selector, oracles
from beam_csm.engine import living_state, living_steps, pool
from beam_csm.engine.id_hashes import hashes_of, shared_hashes

# These all want the last two places of a table, so searches pass each other and wrap around.
CROWDED = st.sampled_from(
    [n for n in range(-300, 300) if (n * 0x9E3779B97F4A7C15 >> 32) % 64 >= 62]
)


@given(st.lists(CROWDED, max_size=12), st.lists(st.tuples(CROWDED, st.booleans()), max_size=12))
def test_it_finds_what_a_plain_search_finds(wanted, rows):
    hashes, among = [value for value, _ in rows], [is_among for _, is_among in rows]
    found, is_shared = shared_hashes(
        np.array(wanted, np.int64), np.array(hashes, np.int64), np.array(among, np.bool_)
    )
    held = {row: value for row, value in enumerate(hashes) if among[row]}
    assert found.tolist() == [row for row, value in held.items() if value in wanted]
    assert is_shared.tolist() == [wanted.count(v) > 1 or v in held.values() for v in wanted]


def test_ids_that_share_a_hash_stay_apart(monkeypatch):
    events = [{"id": f"e{n % 90}", "t": n, "tags": [n % 90 % 7, n % 90]} for n in range(300)]

    def deltas():
        selector = Selector(5, oracles.Coverage("tags"), time="t", max_age=120, max_candidates=200)
        return selector.add_many(events)

    expected = deltas()
    for module in (living_state, living_steps, pool):
        monkeypatch.setattr(module, "hashes_of", lambda ids: hashes_of(ids) % 3)
    assert deltas() == expected
    assert len(expected) > 5

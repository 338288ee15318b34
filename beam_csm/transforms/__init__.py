"""`SelectConsistently`, and the steps that it is made of.

Beam's cost is per element, so events travel in batches all the way. They take this route:

1. `select.py` checks the options, applies the oracle, and joins the steps below.
2. `shuffle/` packs the events into parcels, addresses those, and defines the order of events.
3. `bounded/` gathers each address's parcels with a `GroupByKey`. For an unbounded input,
   `streaming/` instead buffers them in a stateful DoFn until the watermark has passed them.
4. `keys/` splits the ordered events by key, and feeds each key's to its `engine.stream.Stream`.
   It also takes a delete or ban with no key to the keys that hold its id.
5. `outputs.py` gathers the resulting records, and gives them their windows and timestamps.

With shards, steps 3 and 4 run twice, as `shards/` explains.

`state/` has what a key keeps from one call of a DoFn to the next, and from one job to the next.

Where Beam has a word, we use it. These are our own:

    selection  The chosen events of one key in one window, with the state behind them.
    key group  Keys that share a shuffle key and state, so that a runner's costs are paid once.
    address    What events are shuffled by: a key or a key group, a window, and perhaps a shard.
    parcel     Events of one address, as columns. It is *sealed* while it is encoded as bytes.
    frontier   The time that an address knows the watermark to have reached. A DoFn cannot read
               the watermark, so this is the time of the latest timer that has fired.
    layout     The options that decide which selection an event belongs to.
    manifest   The one element of saved state that describes the whole of it.

Events are dated in microseconds, but Beam's timers and shuffles keep only milliseconds. Both count
from 1970, and a name ends in `_micros` or `_millis` to say which it holds.

Flink finds a stream's state by the labels and numbers of its steps. Read `streaming/graph.py` and
`step_ids.py` before you add, move or rename a step that runs on an unbounded input.
"""

from beam_csm.transforms.select import SelectConsistently, Selection

__all__ = ["SelectConsistently", "Selection"]

"""One key's events in shards.

A hash of its id sends each event to a shard. A shard keeps a selection of its own, which adds at
most one member a step, and passes on each event that it adds (`narrowing`). The key's selection
takes only those (`merging`). So that the certificate still covers every event, a shard now and then
sends a report on all that it has held back (`reports`).
"""

from beam_csm.engine import living_stream
from beam_csm.engine.options import Options
from beam_csm.engine.shards.merging import LivingMergingStream, MergingStream
from beam_csm.engine.shards.narrowing import LivingShardStream, ShardOptions, ShardStream
from beam_csm.engine.stream import Stream


def stream_class(options: Options) -> type[Stream]:
    """The kind of stream that a pipeline runs under these options."""
    if isinstance(options, ShardOptions):
        return LivingShardStream if options.rules.living else ShardStream
    if options.shards:
        return LivingMergingStream if options.rules.living else MergingStream
    return living_stream.stream_class(options)

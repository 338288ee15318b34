"""The steps that `shards` puts ahead of a selection. `engine.shards` has the idea.

The DoFn that selects runs twice: over the shards, and then over what they pass on. That travels in
ordinary parcels, so it is ordered, buffered and stored as any events are.
"""

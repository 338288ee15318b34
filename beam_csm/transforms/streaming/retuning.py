"""Lets the state of a stream's address go on under other options, after a savepoint.

A key's own state is retuned when it is loaded. But the events that wait for the watermark have the
columns of the old rules, and do not say so. The address's head of a stream does: it is the key's,
or for a group of keys that of an empty stream.
"""

from dataclasses import replace

from beam_csm.engine.living_stream import stream_class
from beam_csm.engine.storage import formats, retuning
from beam_csm.engine.stream import Stream
from beam_csm.errors import StateError
from beam_csm.events.rules import Rules
from beam_csm.transforms.keys.dispatcher import KeyDispatcher
from beam_csm.transforms.settings import Settings
from beam_csm.transforms.shuffle.parcels import Sealed
from beam_csm.transforms.state.key_state import Progress
from beam_csm.transforms.streaming.stores import KeyStore
from beam_csm.transforms.windows import NEVER


def retune_address(store: KeyStore, dispatcher: KeyDispatcher) -> bool:
    """Converts the waiting events, and tells whether the keys were stored under other options."""
    progress, settings = store.progress, dispatcher.settings
    head = progress.stream
    if not dispatcher.options.retune and (head or not settings.groups):
        return False
    fresh = _empty_stream(dispatcher, progress)
    if settings.groups:
        # A group from before `retune` has no head of its own.
        head = head or next((store.open(key).progress.stream for key in store.every_key()), b"")
    stored = None
    if head and dispatcher.options.retune:
        with formats.HEAD.opened(head) as content:
            stored = formats.Head.from_content(content)
        stored = stored if fresh.difference_from(stored) else None
    if settings.groups and (stored or not progress.stream):
        progress.stream = fresh.save().head
    if stored is None:
        return False
    old = retuning.stored_rules(stored)
    retuning.check_fields(old, settings.rules)
    _check_graph(old, settings)
    for sealed in store.buffer.release(NEVER):
        parcel = sealed.open()
        now_micros = parcel.millis * 1000
        arrivals = retuning.with_columns_of(settings.rules, old, parcel.arrivals, now_micros)
        store.buffer.add(Sealed.of(replace(parcel, arrivals=arrivals).seal()))
    return True


def _empty_stream(dispatcher: KeyDispatcher, progress: Progress) -> Stream:
    options = dispatcher.options
    return stream_class(options)(options, dispatcher.objective(progress))


def _check_graph(old: Rules, settings: Settings) -> None:
    """Some rules decide which timers a job has, and how the runner numbers its steps."""
    new, is_numbered_alike = settings.rules, settings.groups or settings.resumes
    if old.living and not new.living:
        raise StateError(
            f"a stream with {old.living[0]} cannot be retuned to have no such rule at all, since "
            "its timers are stored: keep one, such as a generous max_swaps"
        )
    if old.has_rule_columns != new.has_rule_columns and not is_numbered_alike:
        raise StateError(
            "a stream without key_groups cannot be retuned from no rules to some, or back, since "
            "the runner would number its steps differently: start a new job"
        )

"""Refuses, while the pipeline is built, an input that the options do not fit."""

from typing import Any

from apache_beam.transforms.window import GlobalWindows, SlidingWindows

from beam_csm.engine.options import Options
from beam_csm.errors import OptionError
from beam_csm.events.batch import ChangeBatch, EventBatch
from beam_csm.oracles.base import Oracle
from beam_csm.transforms import windows
from beam_csm.transforms.settings import Settings

_NO_FOLLOWING = (
    "reference='follow', which is the default on a stream, since each would follow a sample of its "
    "own. Give the oracle a reference of typical events (--reference); for log-det a bandwidth "
    "(--bandwidth) is enough"
)


def check_stream(settings: Settings, oracle: Oracle) -> None:
    """Raises `OptionError` for an option that cannot work on an unbounded input."""
    if oracle.needs_sample and not oracle.can_follow:
        raise OptionError(
            f"{type(oracle).__name__} would sample the whole input, and this input never ends"
        )
    if settings.rules.until is not None:
        raise OptionError("until is for a bounded input; on a stream the watermark is the clock")
    if settings.saves:
        raise OptionError("save_state is for a bounded input; a stream has its checkpoints")
    if settings.resumes and not settings.sorts:
        raise OptionError(
            "a stream can resume only in event-time order, where events wait for the state"
        )


def check_shards(settings: Settings, oracle: Oracle, options: Options) -> None:
    """Raises `OptionError` for an option that cannot be made right with shards."""
    follows = not settings.bounded if oracle.needs_sample else oracle.objective().resample
    refusals = {
        "keep_empty, since the key sees only the events that they pass on": options.keep_empty,
        "retune, since their reports hold only for the old options": options.retune,
        "snapshot_every, since no shard knows the key's seq; use snapshot_interval": (
            settings.snapshot_every
        ),
        "order='arrival', since a delete could overtake its event": not settings.sorts,
        _NO_FOLLOWING: follows,
    }
    for reason, applies in refusals.items():
        if applies:
            raise OptionError(f"shards cannot go with {reason}")


def check_windows(
    settings: Settings, lateness_millis: int, element_type: Any, windowing: Any
) -> None:
    """Raises `OptionError` if the windows do not fit. The last two arguments describe the input."""
    upstream = windowing.windowfn
    used = settings.window or upstream
    if (settings.saves or settings.resumes) and not windows.is_plain(used):
        raise OptionError(
            "state is saved and resumed in global, fixed or sliding windows, not in "
            f"{type(used).__name__}"
        )
    if isinstance(upstream, GlobalWindows):
        return
    if element_type in (EventBatch, ChangeBatch):
        raise OptionError(
            "a reader's batch spans many times, so WindowInto cannot place it. "
            "Pass window= to SelectConsistently instead"
        )
    if settings.window is None:
        windows.check_window_fn(upstream)
        if lateness_millis not in (0, windowing.allowed_lateness.micros // 1000):
            raise OptionError(
                "allowed_lateness goes with window=. The input has windows of its own: "
                "set it on their WindowInto"
            )
    elif isinstance(upstream, SlidingWindows):
        raise OptionError(
            "the input is in sliding windows, so window= would take each event several times. "
            "Leave out one or the other"
        )

"""Runs a pipeline quietly, and says in one line why it failed."""

import atexit
import gc
import logging
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, suppress
from typing import Any, TextIO, cast

from beam_csm.cli import terminal
from beam_csm.errors import OptionError, StateError, describe
from beam_csm.io.errors import ReadError, ServerError

_OWN_ERRORS = {kind.__name__: kind for kind in (OptionError, StateError, ReadError, ServerError)}
# From another process, an error arrives as the text of its traceback.
_OWN_ERROR_TEXT = re.compile(rf"\bbeam_csm\.[\w.]+\.({'|'.join(_OWN_ERRORS)}): (.*)")
_LAST_ERROR_TEXT = re.compile(r"^[\w.]+(?:Error|Exception)\b.*", re.MULTILINE)
_RETRY = re.compile(r"because we caught exception: (?:[\w.]+: )?(.*)")
_STEP = re.compile(r" \[while running '.*", re.DOTALL)
_SAMPLING_PERIOD_MILLIS = 10


class _Warnings(logging.Handler):
    """Prints our own warnings, once each. Beam warns on good runs too, and raises its errors."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._seen: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        # Beam retries a server that is down, or credentials that are missing, for many minutes.
        if retry := record.name == "apache_beam.utils.retry" and _RETRY.search(message):
            message = f"trying again after: {retry[1]}"
        if (retry or record.name.startswith("beam_csm")) and message not in self._seen:
            self._seen.add(message)
            terminal.warn(message)


class _WithoutOwnTracebacks:
    """Stands in for standard error, and prints one line in place of a traceback of our errors.

    Beam's workers print every failure, and a streaming job may retry for ever.
    """

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._seen: set[str] = set()
        self._swallowed = False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        own = text.startswith("Traceback") and _OWN_ERROR_TEXT.findall(text)
        if not own and not (self._swallowed and text == "\n"):
            self._stream.write(text)
        elif own and (message := _STEP.sub("", own[-1][1])) not in self._seen:
            self._seen.add(message)
            self._stream.write(f"beam-csm: a worker failed: {terminal.safe(message)}\n")
        self._swallowed = bool(own)
        return len(text)


@contextmanager
def logs(verbose: bool) -> Iterator[None]:
    """Shows the whole log if `verbose`, and otherwise only this package's warnings."""
    root = logging.getLogger()
    handlers, level = root.handlers, root.level
    root.handlers = [logging.StreamHandler() if verbose else _Warnings()]
    root.setLevel(logging.INFO if verbose else logging.WARNING)
    logging.captureWarnings(True)
    try:
        yield
    finally:
        logging.captureWarnings(False)
        root.handlers = handlers
        root.setLevel(level)
        if not verbose:  # Beam warns again as it stops Prism. The last hook registered runs first.
            atexit.register(logging.disable, logging.WARNING)


@contextmanager
def rare_collections() -> Iterator[None]:
    """Makes Python's garbage collector run seldom.

    Parsing allocates millions of objects with no cycles, and by default every 700 start a run.
    """
    atexit.register(gc.freeze)  # Collecting Beam's and numba's modules at exit takes a second.
    thresholds = gc.get_threshold()
    gc.set_threshold(1_000_000, *thresholds[1:])
    try:
        yield
    finally:
        gc.freeze()  # This pair moves all objects to the oldest generation without a walk.
        gc.unfreeze()
        gc.set_threshold(*thresholds)


@contextmanager
def _quick_local_runner() -> Iterator[None]:
    """Turns off two costs of the in-process runner, for which it has no options.

    Its cache walks the heap to size each entry. With many keys that takes half the run, and the
    selection keeps a cache of its own. And each bundle ends by waiting for a thread that samples
    its steps, which sleeps for up to a fifth of a second at a time.
    """
    with ExitStack() as stack:
        with suppress(ImportError, AttributeError):  # It is no part of Beam's API.
            from apache_beam.runners.portability.fn_api_runner import worker_handlers as handlers

            stack.callback(setattr, handlers, "STATE_CACHE_SIZE_MB", handlers.STATE_CACHE_SIZE_MB)
            handlers.STATE_CACHE_SIZE_MB = 0
            from apache_beam.runners.worker import statesampler

            start = statesampler.StateSampler.__init__
            stack.callback(setattr, start, "__defaults__", start.__defaults__)
            start.__defaults__ = (_SAMPLING_PERIOD_MILLIS,)
        yield


def _explained(error: Exception) -> BaseException:
    """Returns the error that lies behind a runner's, in a form that fits on one line."""
    if str(error).startswith("KeyboardInterrupt"):  # Beam wraps one that lands in a DoFn.
        return KeyboardInterrupt()
    for kind in _OWN_ERRORS.values():
        if isinstance(error, kind):
            return kind(_STEP.sub("", str(error)))
    if own := _OWN_ERROR_TEXT.findall(describe(error)):
        name, message = own[-1]
        return _OWN_ERRORS[name](_STEP.sub("", message))
    cause = [describe(error), *_LAST_ERROR_TEXT.findall(str(error))][-1]
    return terminal.RunError(f"the pipeline failed: {cause.strip()} (--verbose shows Beam's log)")


def run(pipeline: Any, verbose: bool) -> None:
    stderr = sys.stderr if verbose else cast(TextIO, _WithoutOwnTracebacks(sys.stderr))
    try:
        with _quick_local_runner(), redirect_stderr(stderr):
            state = pipeline.run().wait_until_finish()
    except Exception as error:
        if verbose:
            raise
        raise _explained(error) from None
    if state in ("FAILED", "CANCELLED"):
        raise terminal.RunError(f"the pipeline ended in the state {state}")

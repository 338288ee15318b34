"""Fails a job with key groups or shards that is restored with another layout or other options."""

# ruff: noqa: B008 (Beam injects state through default arguments)

from collections.abc import Iterator, Mapping
from typing import Any

import apache_beam as beam
from apache_beam.coders import BytesCoder
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec
from apache_beam.transforms.window import GlobalWindows

from beam_csm.engine.living_stream import stream_class
from beam_csm.events.values.serialization import to_json
from beam_csm.events.wire import Format
from beam_csm.transforms.keys.dispatcher import KeyDispatcher
from beam_csm.transforms.shuffle.address import Addressed
from beam_csm.transforms.state.layout import check_layout

FORMAT = Format("record of a job's options", b"CSMK", 1)


class CheckLayout(beam.PTransform):  # type: ignore[type-arg]
    """Compares the job's options with those in its state. Its output is empty.

    A group cannot do this by itself, since with another number of groups it may be new and have no
    state. So each worker sends one element to a single key that has the options stored, and the
    watermark of the output waits until they have been compared.
    """

    def __init__(self, layout: Mapping[str, str], dispatcher: KeyDispatcher) -> None:
        super().__init__()
        self._check = CheckFn(
            {"key_groups": to_json(dispatcher.settings.groups), **layout}, dispatcher
        )

    def expand(self, anything: Any) -> Any:
        return (
            anything
            | "Ask" >> beam.ParDo(_AskOnceFn()).with_output_types(tuple[str, bytes])
            | "Gather" >> beam.WindowInto(GlobalWindows())
            | "Check" >> beam.ParDo(self._check).with_output_types(Addressed)
        )


class _AskOnceFn(beam.DoFn):
    """Emits one element from each instance of the DoFn, when its first input comes."""

    def __init__(self) -> None:
        self._asked = False

    def process(self, _: Any) -> Iterator[tuple[str, bytes]]:
        if not self._asked:
            self._asked = True
            yield "", b""


class CheckFn(beam.DoFn):
    """Stores the layout and an empty stream, whose `load` checks the options of a selection."""

    STORED = ReadModifyWriteStateSpec("layout", BytesCoder())

    def __init__(self, layout: dict[str, str], dispatcher: KeyDispatcher) -> None:
        self._layout, self._dispatcher = layout, dispatcher

    def process(self, _: tuple[str, bytes], stored: Any = beam.DoFn.StateParam(STORED)) -> None:
        options, objective = self._dispatcher.options, self._dispatcher.oracle.objective()
        kind = stream_class(options)
        if data := stored.read():
            with FORMAT.opened(data) as (layout, head, history):
                check_layout(layout, self._layout)
                if not kind.load(options, objective, head, history).is_retuned:
                    return
        head, history, _replace = kind(options, objective).save()
        stored.write(FORMAT.seal([self._layout, head, history]))

"""What decides which state an event finds. If it changed unseen, every key would start again."""

# ruff: noqa: B008 (Beam injects state through default arguments)

from collections.abc import Iterator, Mapping
from typing import Any

import apache_beam as beam
from apache_beam.coders import BytesCoder
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec
from apache_beam.transforms.window import GlobalWindows

from beam_csm.engine.living_stream import stream_class
from beam_csm.engine.storage.fingerprint import check_fingerprint
from beam_csm.events.arrivals import Labels
from beam_csm.events.extraction.fields import field_name
from beam_csm.events.values.serialization import to_json
from beam_csm.events.wire import Format
from beam_csm.transforms import windows
from beam_csm.transforms.keys.dispatcher import KeyDispatcher
from beam_csm.transforms.settings import Settings
from beam_csm.transforms.shuffle.address import Addressed

FORMAT = Format("record of a job's options", b"CSMK", 1)


def layout_of(settings: Settings, labels: Labels, windowing: Any) -> dict[str, str]:
    fields = {"key": settings.key, "id": labels.id, "time": labels.time}
    named = {name: field and field_name(field) for name, field in fields.items()}
    terms = {**named, "window": windows.describe(windowing.windowfn)}
    return {name: to_json(value) for name, value in terms.items()}


class CheckLayout(beam.PTransform):  # type: ignore[type-arg]
    """Fails a job that is restored with other options. Its output is empty.

    A group cannot tell by itself, since under another number of groups it may be new. So each
    worker asks one place that knows, and the watermark of the output waits for the answer.
    """

    def __init__(self, layout: Mapping[str, str], work: KeyDispatcher) -> None:
        super().__init__()
        self._check = CheckFn({"key_groups": to_json(work.settings.groups), **layout}, work)

    def expand(self, anything: Any) -> Any:
        return (
            anything
            | "Ask" >> beam.ParDo(_AskOnceFn()).with_output_types(tuple[str, bytes])
            | "Gather" >> beam.WindowInto(GlobalWindows())
            | "Check" >> beam.ParDo(self._check).with_output_types(Addressed)
        )


class _AskOnceFn(beam.DoFn):
    def __init__(self) -> None:
        self._asked = False

    def process(self, _: Any) -> Iterator[tuple[str, bytes]]:
        if not self._asked:
            self._asked = True
            yield "", b""


class CheckFn(beam.DoFn):
    STORED = ReadModifyWriteStateSpec("layout", BytesCoder())

    def __init__(self, layout: dict[str, str], work: KeyDispatcher) -> None:
        self._layout, self._work = layout, work

    def process(self, _: tuple[str, bytes], stored: Any = beam.DoFn.StateParam(STORED)) -> None:
        options, objective = self._work.options, self._work.oracle.objective()
        kind = stream_class(options)
        if not (data := stored.read()):
            head, history, _replace = kind(options, objective).save()
            stored.write(FORMAT.seal([self._layout, head, history]))
            return
        with FORMAT.opened(data) as (layout, head, history):
            check_fingerprint(layout, self._layout)
            kind.load(options, objective, head, history)

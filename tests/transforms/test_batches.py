"""A bounded selection emits single records only for consumers that need them."""

import sys
from collections import Counter

import apache_beam as beam
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms.window import FixedWindows

from beam_csm import SelectConsistently
from beam_csm.io import WriteSelection, read_deltas
from beam_csm.transforms.bounded import batches
from beam_csm.transforms.keys import dispatcher
from beam_csm.transforms.outputs import OutputWindow
from tests.transforms.harness import TAGS, expected, pipeline, random_events

EVENTS = random_events(150)
OPTIONS = {"key": "section", "time": "t"}


def selected(p, **options):
    return p | beam.Create(EVENTS) | SelectConsistently(3, TAGS, **OPTIONS, **options)


def test_records_that_only_the_writer_reads_never_become_elements(tmp_path, monkeypatch):
    tags, element = Counter(), OutputWindow.element

    def counting(self, tag, *rest):
        tags[tag] += 1
        return element(self, tag, *rest)

    monkeypatch.setattr(OutputWindow, "element", counting)
    deltas, snapshots = expected(EVENTS, **OPTIONS)
    with pipeline() as p:
        result = selected(p)
        result | WriteSelection(tmp_path)
        p.to_runner_api()  # A consumer that comes after this must be noticed too.
        assert_that(result.snapshots, equal_to(snapshots))
    assert list(read_deltas(tmp_path)) == deltas
    assert (tags["deltas"], tags["members"], tags["snapshots"]) == (0, 0, len(snapshots))


@beam.ptransform_fn
def WriteAndReturnDeltas(begin):  # noqa: N802
    result = selected(begin)
    result | WriteSelection("unused")
    WriteAndReturnDeltas.result = result
    return result.deltas


def is_skipped(records):
    step = records.producer.transform
    return batches.only_batches_are_read(records, step._selection_step)


def test_records_are_kept_for_side_inputs_composites_and_interactive_beam(monkeypatch):
    p = pipeline()
    p | WriteAndReturnDeltas()
    result = WriteAndReturnDeltas.result
    result.rejected | beam.Map(print, beam.pvalue.AsList(result.members))
    skipped = map(is_skipped, (result.snapshots, result.deltas, result.members))
    assert list(skipped) == [True, False, False]
    monkeypatch.setitem(sys.modules, "apache_beam.runners.interactive.interactive_beam", sys)
    assert not is_skipped(result.snapshots)


def test_batches_and_single_records_give_the_same_bytes(tmp_path, monkeypatch):
    monkeypatch.setattr(dispatcher, "BATCH_RECORDS", 4)
    formats = {"lines": {"shards": 2}, "table": {"members_format": "csv"}}
    with pipeline() as p:
        result = selected(p, keep=["xy", "id"], snapshot_every=7, window=FixedWindows(50))
        names = ("deltas", "snapshots", "rejected", "members")
        copies = {name: getattr(result, name) | name >> beam.Map(lambda r: r) for name in names}
        for name, options in formats.items():
            result | f"Batches {name}" >> WriteSelection(tmp_path / "a" / name, **options)
            copies | f"Records {name}" >> WriteSelection(tmp_path / "b" / name, **options)
    first, second = (
        {path.relative_to(folder): path.read_bytes() for path in folder.glob("*/*")}
        for folder in (tmp_path / "a", tmp_path / "b")
    )
    assert first == second
    assert sum(map(bool, first.values())) >= 6

"""`beam-csm` as a whole process, on flights: coverage of origin and destination, k = 20."""

import compileall
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

import fastavro
import orjson

import beam_csm
from benchmarks.measure import Row, Usage, at_most, python_process, speed_up
from benchmarks.workloads import Logs

_READ_AND_COUNT = """
import json, sys
import apache_beam as beam
with beam.Pipeline("FnApiRunner") as p:
    p | beam.io.ReadFromText(sys.argv[1]) | beam.Map(json.loads) | beam.combiners.Count.Globally()
"""
_TYPES = {
    "date": "string",
    "delay": "long",
    "distance": "long",
    "origin": "string",
    "destination": "string",
}
_SCHEMA = {
    "type": "record",
    "name": "Flight",
    "fields": [{"name": name, "type": kind} for name, kind in _TYPES.items()],
}
_TWO_WORKERS = ("--direct_num_workers=2", "--direct_running_mode=multi_processing")


def _write_lines(path: Path, events: Iterator[dict[str, object]]) -> Path:
    with path.open("wb") as file:
        file.writelines(orjson.dumps(event) + b"\n" for event in events)
    return path


def _select(path: Path, *flags: str) -> Usage:
    oracle = "--oracle=coverage", "--field=origin", "--field=destination"
    output = "--output", path.with_name("out"), "--overwrite"
    return python_process("-m", "beam_csm", "select", path, "-k", "20", *oracle, *output, *flags)


def _medians(repeats: int, *runs: Callable[[], Usage]) -> list[Usage]:
    rounds = [[run() for run in runs] for _ in range(repeats)]
    by_run = zip(*rounds, strict=True)
    return [Usage(*map(statistics.median, zip(*usages, strict=True))) for usages in by_run]


def run(logs: Logs) -> Iterator[Row]:
    count, keys = logs.scaled(1_000_000), logs.scaled(10_000)
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        large = _write_lines(folder / "large.jsonl", islice(logs.flights(), count))
        small = _write_lines(folder / "small.jsonl", islice(logs.flights(), count // 10))
        tiny = _write_lines(folder / "tiny.jsonl", islice(logs.flights(), 100))
        numbered = enumerate(islice(logs.flights(), count))
        keyed = _write_lines(folder / "keyed.jsonl", ({**e, "key": n % keys} for n, e in numbered))
        with (folder / "large.avro").open("wb") as file:
            fastavro.writer(file, _SCHEMA, islice(logs.flights(), count))

        def rate(what: str, usage: Usage) -> Row:
            speed = f"{count / usage.seconds:,.0f} events/s"
            return Row(what, f"{usage.seconds:.1f} s, {speed}, {usage.peak_mib:,.0f} MiB")

        # An installed package has its bytecode, as Beam has here. A first run compiles kernels.
        compileall.compile_dir(Path(beam_csm.__file__).parent, quiet=1)
        _select(small), _select(keyed, "--key=key")
        beam_alone = partial(python_process, "-c", _READ_AND_COUNT, large)
        many = partial(_select, keyed, "--key=key")
        ours, theirs, tenth, ours_keyed = _medians(
            3, partial(_select, large), beam_alone, partial(_select, small), many
        )
        what = f"`select`, {count:,} JSON events"
        yield speed_up(f"{what}, against Beam reading them", ours.seconds, theirs.seconds, 2.5)
        yield speed_up(f"the same over {keys:,} keys", ours_keyed.seconds, theirs.seconds, 1)
        yield at_most("time over that of a tenth of them", ours.seconds / tenth.seconds, 11, "×")
        yield at_most("peak memory over that of a tenth", ours.peak_mib / tenth.peak_mib, 2, "×")
        yield rate(what, ours)
        yield rate("with `--time`", _select(large, "--time=date"))
        yield rate("from Avro", _select(folder / "large.avro"))
        yield rate("two workers", _select(large, *_TWO_WORKERS))
        yield rate(f"{keys:,} keys", ours_keyed)
        yield rate(f"{keys:,} keys, two workers", _select(keyed, "--key=key", *_TWO_WORKERS))
        starts = _medians(
            3,
            partial(python_process, "-m", "beam_csm", "--help"),
            partial(python_process, "-m", "beam_csm", "plan", "-k", "1000"),
            partial(_select, tiny),
        )
        measured = ", ".join(f"{usage.seconds:.2f} s" for usage in starts)
        yield Row("start-up: `--help`, `plan`, `select` on 100 events", measured)

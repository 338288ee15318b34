import datetime as dt
import decimal
import json
import uuid
from pathlib import Path

import pytest

from beam_csm import Selector, oracles
from beam_csm.io import outputs, read_deltas, read_rejected, read_snapshots
from tests.io.samples import FORMATS, SCHEMA, as_avro, make_events

COVER = "--output out -k 4 --oracle coverage --field tags"
EVENTS = make_events(40)
POINTS = [{"id": i, "xy": [i % 7, i * i % 11], "w": i % 5} for i in range(40)]
USER_CODE = """
from beam_csm import oracles

def distinct_tags(events):
    return len({tag for event in events for tag in event["tags"]})

instance = oracles.Coverage("tags")

class Subclass(oracles.Coverage):
    pass
"""


def deltas():
    return list(read_deltas("out"))


def expected(events=EVENTS, oracle=None, k=4, **options):
    return Selector(k, oracle or oracles.Coverage("tags"), **options).add_many(events)


def test_the_summary_says_when_eviction_has_loosened_the_bound(cli):
    command = "select in.jsonl --output out --overwrite -k 2 --oracle feature-based --field size"
    assert "--max-candidates" not in cli(command).out
    assert "a larger --max-candidates" in cli(f"{command} --max-candidates 2").out


@pytest.mark.parametrize("format", FORMATS)
def test_every_format_gives_the_selectors_deltas(cli, format):
    events = [{name: value for name, value in e.items() if name != "id"} for e in EVENTS]
    schema = {"type": "record", "name": "E", "fields": SCHEMA["fields"][1:]}
    data = as_avro(events, schema) if format == "avro" else FORMATS[format](events)
    Path(f"x.{format}").write_bytes(data)
    outcome = cli(f"select x.{format} {COVER} --keep note --keep size")
    assert (outcome.code, outcome.err) == (0, "")
    numbered = [event | {"id": position} for position, event in enumerate(events, 1)]
    assert deltas() == expected(numbered, keep=["note", "size"])


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--algorithm swapping", {"algorithm": "swapping"}),
        (
            "--max-changes 1 --min-gain 0.5 --max-candidates none",
            {"max_changes": 1, "min_gain": 0.5, "max_candidates": None},
        ),
        (
            "--textbook --epsilon 0.25 --seed 7 --routine greedy-with-certificate",
            {"textbook": True, "epsilon": 0.25, "seed": 7, "routine": "greedy-with-certificate"},
        ),
    ],
)
def test_options_reach_the_engine(cli, flags, options):
    assert cli(f"select in.jsonl {COVER} {flags}").code == 0
    assert deltas() == expected(**options) != expected()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "oracle"),
    [
        (
            "facility-location --field xy --reference ref.csv --bandwidth 2",
            oracles.FacilityLocation("xy", reference=POINTS[:9], bandwidth=2),
        ),
        (
            "log-det --field xy --metric cosine --scale 3",
            oracles.LogDet("xy", metric="cosine", scale=3),
        ),
        ("feature-based --field xy --concave log", oracles.FeatureBased("xy", concave="log")),
        ("score --field w", oracles.Score("w")),
        ("coverage --field w --weights w.json", oracles.Coverage("w", weights={"4": 9})),
        ("text --field w --weights w.csv", oracles.Text("w", weights={"4": 9})),
    ],
    ids=lambda value: value.split()[0] if isinstance(value, str) else "",
)
def test_oracles_and_their_flags(cli, save, flags, oracle):
    save("points.jsonl", POINTS[1:])
    Path("ref.csv").write_bytes(FORMATS["csv"](POINTS[:9]))
    Path("w.json").write_text('{\n"4": 9\n}')
    Path("w.csv").write_text("item,weight\n4,9\n")
    outcome = cli(f"select points.jsonl --output out -k 4 --keep xy --oracle {flags}")
    assert (outcome.code, outcome.row("Rejected")) == (0, "0")
    assert deltas() == expected(POINTS[1:], oracle, keep="xy")


@pytest.mark.parametrize("name", ["distinct_tags", "instance", "Subclass --field tags"])
def test_a_users_oracle_from_the_current_folder(cli, name):
    module = f"own_{name.split()[0].lower()}"
    Path(f"{module}.py").write_text(USER_CODE)
    outcome = cli(f"select in.jsonl --output out -k 4 --max-changes 1 --oracle {module}:{name}")
    assert outcome.code == 0
    (snapshot,) = read_snapshots("out")
    tags = {tag for event in EVENTS if event["id"] in snapshot.members for tag in event["tags"]}
    assert snapshot.value == len(tags) > 10


@pytest.mark.slow
def test_a_derived_bandwidth_is_printed_and_repeats_the_run(cli, save):
    save("points.jsonl", POINTS)
    line = "select points.jsonl --output out -k 4 --oracle log-det --field xy --overwrite"
    bandwidth, _, remark = cli(line).row("Bandwidth").partition(", ")
    first = deltas()
    assert remark == "derived from the data"
    assert outputs.read_run("out")["map_fields"] == ["xy"]
    assert first[0].kept == {"0": {"xy": [0, 0]}}
    assert "Bandwidth" not in cli(f"{line} --bandwidth {bandwidth}").out
    assert deltas() == first


def test_keys_windows_and_times_in_avro_output(cli, save):
    start = dt.datetime(2024, 1, 31, 9)
    events = [
        event | {"at": (start + dt.timedelta(minutes=3 * i)).isoformat(), "k": i % 2}
        for i, event in enumerate(EVENTS)
    ]
    save("timed.jsonl", events[::-1])
    flags = "--key k --time at --window 1h --keep-empty --snapshot-every 6 --output-format avro"
    outcome = cli(f"select timed.jsonl {COVER} {flags} --output-shards 2")
    assert outcome.row("Members").endswith(" in 2 keys and 2 windows")
    assert outcome.row("Events") == "40"
    window = "2024-01-31T10:00:00Z/2024-01-31T11:00:00Z"
    selector = Selector(4, oracles.Coverage("tags"), time="at", key="1", window=window)
    assert [d for d in deltas() if d[:2] == ("1", window)] == list(map(selector.add, events[21::2]))
    assert [s.seq for s in read_snapshots("out") if s[:2] == ("1", window)] == [6, 10]


def test_bad_records_are_set_aside_and_the_run_goes_on(cli):
    lines = ['{"id":"a","v":[1,2]}', "oops", '{"id":"b"}', '{"id":"c","v":[NaN,1]}']
    lines += ['{"v":[1,1]}', '{"id":"d","v":[-1,1]}', '{"id":"e","v":["3","4"]}']
    Path("bad.jsonl").write_text("\n".join(lines))
    outcome = cli("select bad.jsonl --output out -k 4 --oracle feature-based --field v")
    assert (outcome.code, outcome.row("Events"), outcome.row("Rejected")) == (0, "2", "5")
    assert "1 like bad.jsonl, line 2: not valid JSON" in outcome.out
    causes = ["not valid JSON", "missing field 'v'", "NaN", "missing field 'id'", "negative"]
    for line, (rejected, cause) in enumerate(zip(read_rejected("out"), causes, strict=True), 2):
        assert (rejected.file, rejected.line) == ("bad.jsonl", line)
        assert cause in rejected.reason


def test_all_rejected_names_the_cause(cli):
    outcome = cli("select in.jsonl --output out -k 4 --oracle score --field note")
    assert (outcome.code, outcome.out) == (1, "")
    assert "like in.jsonl, line 1: field 'note' is" in outcome.err
    assert len(list(read_rejected("out"))) == 40


def test_several_oracles_make_a_sum(cli):
    flags = "--oracle score --field size --term-weight 0.5 --oracle text --field note"
    assert cli(f"select in.jsonl {COVER} --term-weight 5 {flags}").code == 0
    terms = (5, oracles.Coverage("tags")), (0.5, oracles.Score("size")), (1, oracles.Text("note"))
    assert deltas() == expected(oracle=oracles.Sum(*terms))
    assert outputs.read_run("out")["oracle"] == ["coverage", "score", "text"]


def test_one_oracle_takes_its_flags_in_any_order(cli):
    Path("x.tsv").write_text("a\tb\nx|y\tx\ny\tz|x\n")
    line = "select --field a --split | x.tsv -k 2 --oracle coverage --output out --field b --keep *"
    outcome = cli(line)
    assert (outcome.err, deltas()[-1].value) == ("", 4)
    assert deltas()[0].kept == {"1": {"a": "x|y", "b": "x"}}


def test_records_inside_an_object(cli):
    Path("x.json").write_text(json.dumps({"errors": [{"code": 1}], "data": EVENTS}))
    assert cli(f"select x.json {COVER} --records data").code == 0
    assert deltas() == expected()


def test_sliding_windows(cli, save):
    save("x.jsonl", [{"tags": tag, "at": at} for tag, at in (("a", 3600), ("b", 5400))])
    assert cli(f"select x.jsonl {COVER} --time at --window 1h --window-period 30m").code == 0
    found = {s.window[11:16]: s.members for s in read_snapshots("out")}
    assert found == {"00:30": ["1"], "01:00": ["1", "2"], "01:30": ["2"]}


def test_an_empty_input_is_a_run_with_a_warning(cli):
    Path("empty.jsonl").touch()
    outcome = cli("select empty.jsonl --output out -k 4 --oracle log-det --field v")
    assert (outcome.code, outcome.row("Events"), deltas()) == (0, "0", [])
    assert "no records" in outcome.err


def test_positions_of_several_files_stay_apart(cli, save):
    save("logs/a.jsonl", [{"tags": "x"}])
    save("logs/b.jsonl", [{"tags": "y"}])
    cli(f"select logs {COVER}")
    assert [delta.event_id for delta in deltas()] == ["a:1", "b:1"]


def test_column_names_in_another_case(cli):
    Path("x.csv").write_text("ID,Tags\na,x\nb,y\n")
    assert cli(f"select x.csv {COVER}").code == 0
    assert [delta.event_id for delta in deltas()] == ["a", "b"]


def test_avro_of_two_schema_versions_with_kept_fields_of_every_type(cli):
    def logical(kind, name, **more):
        return {"type": kind, "logicalType": name, **more}

    typed = {
        "raw": ("bytes", b"\xff\x00", "/wA="),
        "fixed": ({"type": "fixed", "name": "F", "size": 1}, b"a", "YQ=="),
        "colour": ({"type": "enum", "name": "C", "symbols": ["RED"]}, "RED", "RED"),
        "counts": ({"type": "map", "values": "int"}, {"a": 1}, {"a": 1}),
        "price": (
            logical("bytes", "decimal", precision=4, scale=2),
            decimal.Decimal("1.50"),
            "1.50",
        ),
        "uuid": (logical("string", "uuid"), uuid.UUID(int=1), str(uuid.UUID(int=1))),
        "day": (logical("int", "date"), dt.date(2024, 1, 31), "2024-01-31"),
        "clock": (logical("int", "time-millis"), dt.time(9, 30), "09:30:00"),
    }
    meta = {"type": "record", "name": "M", "fields": [{"name": "tag", "type": ["int", "string"]}]}

    def schema(**types):
        fields = [{"name": name, "type": kind} for name, kind in types.items()]
        return {"type": "record", "name": "E", "fields": fields}

    old = schema(id="int", at=logical("long", "timestamp-millis"), meta=meta)
    new = schema(
        meta=["null", meta],
        id="long",
        at=logical("long", "timestamp-micros"),
        **{name: kind for name, (kind, _, _) in typed.items()},
    )
    values = {name: value for name, (_, value, _) in typed.items()}
    Path("v1.avro").write_bytes(as_avro([{"id": 1, "at": 2000, "meta": {"tag": 7}}], old))
    Path("v2.avro").write_bytes(as_avro([{"id": 2, "at": 5, "meta": {"tag": "x"}} | values], new))
    keep = " ".join(f"--keep {name}" for name in typed)
    cli(f"select v*.avro --output out -k 4 --oracle coverage --field meta.tag --time at {keep}")

    first, second = map(json.loads, Path("out/deltas.jsonl").read_text().splitlines())
    assert first["kept"] == {"2": {name: shown for name, (_, _, shown) in typed.items()}}
    assert (second["event_id"], second["event_time"]) == ("1", "1970-01-01T00:00:02Z")


def test_a_doubt_is_voiced_once(cli, save):
    save("a.jsonl", [{"tags": "a|b", "at": 45322}])
    save("b.jsonl", [{"tags": "c|d", "at": 45323}])
    warnings = cli(f"select b.jsonl a.jsonl {COVER} --time at").err.splitlines()
    assert len(warnings) == 2
    assert "--split '|'" in warnings[0]
    assert "look like spreadsheet dates" in warnings[1]

"""Beam YAML pipelines that use the provider."""

import json
import shutil
from pathlib import Path

import apache_beam as beam
import pytest
import yaml
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.utils.subprocess_server import JavaJarServer
from apache_beam.yaml import main, yaml_transform

from beam_csm import OptionError, Selector, io, oracles
from beam_csm.yaml import SelectConsistently

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "pipelines" / "earthquakes.yaml"
PROVIDERS = yaml.safe_load(EXAMPLE.read_text())["providers"]
TAGS = {"type": "coverage", "fields": ["tags"]}
CLICKS = {"type": "score", "fields": "clicks"}
ROWS = [
    {"id": "a", "day": "2024-01-01T01:00Z", "tags": ["x"], "clicks": 5, "at": [0.0, 0.0]},
    {"id": "b", "day": "2024-01-01T23:00Z", "tags": ["x", "y"], "clicks": 1, "at": [0.1, 0.0]},
    {"id": "c", "day": "2024-01-02T01:00Z", "tags": ["z"], "clicks": 2, "at": [3.0, 1.0]},
    {"id": "d", "day": "2024-01-02T02:00Z", "tags": ["u", "v", "w"], "clicks": 3, "at": [5.0, 5.0]},
]
BAD_ROW = {**ROWS[0], "id": "bad", "clicks": -1}


def distinct_clicks(events):
    return len({event["clicks"] for event in events})


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Runs in an empty folder, and fails a pipeline that would fetch a Java transform."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(JavaJarServer, "local_jar", lambda *_, **__: pytest.fail("needs a jar"))


def run(*transforms, **pipeline):
    spec = {"pipeline": {"transforms": list(transforms), **pipeline}, "providers": PROVIDERS}
    with beam.Pipeline(FnApiRunner()) as root:
        yaml_transform.expand_pipeline(root, yaml.dump(json.loads(json.dumps(spec))))


def create(rows):
    return {"type": "Create", "config": {"elements": rows}}


def select(source=None, **config):
    transform = {"type": "SelectConsistently", "config": {"k": 2, "oracle": TAGS, **config}}
    return transform | ({"input": source} if source else {})


def write(name, source=None):
    transform = {"type": "WriteToJson", "name": name, "config": {"path": f"{name}.json"}}
    return transform | ({"input": source} if source else {})


def written(name):
    lines = [line for path in Path().glob(f"{name}.json*") for line in path.read_text().split("\n")]
    return [json.loads(line) for line in lines if line]


def test_the_example_selects_twenty_earthquakes():
    shutil.copytree(ROOT / "sample_data", "sample_data")
    main.run([f"--yaml_pipeline_file={EXAMPLE}", "--runner=FnApiRunner"])
    (last,) = io.read_snapshots("out/earthquakes-yaml")
    assert (last.seq, len(last.members)) == (1707, 20)
    assert last.value > 0.85 * last.upper_bound
    assert all(fields["place"] for fields in last.kept.values())
    assert len(list(io.read_deltas("out/earthquakes-yaml"))) == last.version
    assert {each.id for each in io.read_members("out/earthquakes-yaml")} == set(last.members)


@pytest.mark.parametrize(
    ("spec", "oracle"),
    [
        ({**TAGS, "weights": {"z": 9}}, oracles.Coverage("tags", weights={"z": 9})),
        ({"type": "text", "fields": "id"}, oracles.Text("id")),
        ({"type": "log-det", "fields": "at", "bandwidth": 2}, oracles.LogDet("at", bandwidth=2)),
        (
            {"type": "facility-location", "fields": "at", "reference": "ref.jsonl", "bandwidth": 1},
            oracles.FacilityLocation("at", reference=ROWS[2:], bandwidth=1),
        ),
        (
            {"type": "feature-based", "fields": "at", "concave": "log"},
            oracles.FeatureBased("at", concave="log"),
        ),
        (
            {"type": "sum", "terms": [TAGS, {**CLICKS, "weight": 0.5}]},
            oracles.Sum((1, oracles.Coverage("tags")), (0.5, oracles.Score("clicks"))),
        ),
        ({"type": "tests.yaml.test_provider:distinct_clicks"}, distinct_clicks),
        ({"type": "beam_csm.oracles:Score", "fields": "clicks"}, oracles.Score("clicks")),
    ],
)
def test_a_chain_gives_the_selectors_deltas(spec, oracle):
    Path("ref.jsonl").write_text("\n".join(map(json.dumps, ROWS[2:])))
    run(create(ROWS), select(oracle=spec, time="day", max_changes=1), write("out"), type="chain")
    expected = Selector(2, oracle, time="day", max_changes=1).add_many(ROWS)
    found = sorted(written("out"), key=lambda row: row["seq"])
    assert [(row["added"], row["removed"]) for row in found] == [
        (list(delta.added), list(delta.removed)) for delta in expected
    ]
    assert found[-1]["value"] == pytest.approx(expected[-1].value)


def test_a_window_of_one_day_lasts_24_hours():
    chosen = select(time="day", window={"type": "fixed", "size": "1d"}, emit="snapshots", k=1)
    unwindow = {"type": "WindowInto", "windowing": {"type": "global"}}
    run(create(ROWS), chosen, unwindow, write("out"), type="chain")
    assert {row["window"]: row["members"] for row in written("out")} == {
        "2024-01-01T00:00:00Z/2024-01-02T00:00:00Z": ["b"],
        "2024-01-02T00:00:00Z/2024-01-03T00:00:00Z": ["d"],
    }


@pytest.mark.usefixtures("plain")
def test_a_living_shelf_goes_on_from_one_day_to_the_next():
    rows = [row | {"site": "s", "op": "put"} for row in [*ROWS, ROWS[3] | {"day": "2024-01-03"}]]
    rows[-1]["op"] = "delete"
    options = {"time": "day", "relevance": "clicks", "half_life": "1d", "max_age": "36h"}
    options |= {"upsert": True, "caps": {"site": 1}, "key_groups": 2, "max_swaps": "1/d"}
    options |= {"cost": "clicks", "budget": 5}
    options |= {"id": ["site", "id"], "delete_when": ["op=spam", "op=delete"]}
    Path("monday.json").write_text(json.dumps({"stories": rows[:2]}))
    monday = {"type": "ReadEvents", "config": {"path": "monday.json", "records": "stories"}}
    run(monday, select(save_state="state", **options), write("one"), type="chain")
    run(create(rows[2:]), select(resume="state", **options), write("two"), type="chain")
    found = sorted(written("one") + written("two"), key=lambda row: row["seq"])
    expected = Selector(2, oracles.Coverage("tags"), **options).add_many(rows)
    assert [(row["seq"], row["added"]) for row in found] == [(d.seq, d.added) for d in expected]
    assert found[-1]["removed"] == ["s|d"]


def test_later_transforms_see_the_fields():
    keep = {"type": "Filter", "config": {"language": "python", "keep": "len(removed) > 0"}}
    fields = {"type": "MapToFields", "config": {"fields": {"cause": "event_id"}}}
    run(create(ROWS), select(time="day", k=1), keep, fields, write("out"), type="chain")
    assert sorted(row["cause"] for row in written("out")) == ["b", "d"]


def test_bad_rows_go_to_the_error_output():
    run(
        create([*ROWS, BAD_ROW]),
        select("Create", oracle=CLICKS, emit="snapshots", error_handling={"output": "errors"}),
        write("out", "SelectConsistently"),
        write("bad", "SelectConsistently.errors"),
    )
    (error,) = written("bad")
    assert set(error) == {"element", "msg", "stack"}
    assert json.loads(error["element"]) == BAD_ROW
    assert "'clicks' is negative" in error["msg"]
    assert written("out")[0]["members"] == ["a", "d"]


def test_an_unreadable_line_is_an_error_row_with_its_place():
    Path("in.jsonl").write_text(f"{json.dumps(ROWS[0])}\n{{torn\n")
    run(
        {"type": "ReadEvents", "config": {"path": ["in.jsonl"]}},
        select("ReadEvents", error_handling={"output": "errors"}),
        write("bad", "SelectConsistently.errors"),
    )
    (error,) = written("bad")
    assert error["element"] == "{torn"
    assert error["stack"].endswith("in.jsonl, line 2")


def test_a_bad_row_fails_a_pipeline_that_does_not_handle_errors():
    with pytest.raises(Exception, match=r"'clicks' is negative.*error_handling"):
        run(create([*ROWS, BAD_ROW]), select(oracle=CLICKS), type="chain")


def test_an_error_output_must_be_consumed():
    with pytest.raises(ValueError, match="Unconsumed error output"):
        run(create(ROWS), select("Create", error_handling={"output": "errors"}))


def test_a_bad_option_is_reported_with_its_line():
    with pytest.raises(ValueError, match=r"at line \d+: .*no setting 'max_change'.*max_changes"):
        run(create(ROWS), select(max_change=1), type="chain")


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"oracle": "coverage"}, "must be a mapping"),
        ({"oracle": {"type": "cover"}}, "one of coverage"),
        ({"oracle": {"type": "coverage"}}, "at least one field"),
        ({"oracle": {"type": "coverage", "field": "a"}}, "no setting 'field'; it has: fields"),
        ({"oracle": {"type": "score", "fields": ["a", "b"]}}, "needs one field"),
        ({"oracle": {"type": "sum", "terms": ["text"]}}, "a term must be a mapping"),
        ({"oracle": {"type": "beam_csm:nothing"}}, "cannot import"),
        ({"oracle": {"type": "builtins:len", "fields": "a"}}, "takes no settings"),
        ({"save_state": True}, "save_state must be a folder"),
        ({"max_age": "old"}, "max_age must be a duration"),
        ({"emit": "changes"}, "emit must be"),
        ({"window": {"type": "sessions", "gap": "1m"}}, "fixed or sliding"),
        ({"window": {"type": "sliding", "size": "1h"}}, "period must be a duration"),
        ({"window": {"type": "fixed", "size": 0}}, "size must be from 0.001"),
        ({"snapshot_interval": "soon"}, "must be a duration"),
        ({"error_handling": {"output": "deltas"}}, "a name of its own"),
        ({"error_handling": {"output": "bad", "threshold": 0.1}}, "no setting 'threshold'"),
    ],
)
def test_bad_options_name_their_cause(config, message):
    with pytest.raises(OptionError, match=message):
        SelectConsistently(**{"k": 2, "oracle": TAGS, **config})


def test_shelves_go_to_a_store():
    url = "sqlite:///shelves.db"
    store = {"type": "WriteShelves", "config": {"url": url}}
    run(create(ROWS), select(emit="shelves"), store, type="chain")
    assert [member.id for member in io.read_shelf(url).members] == ["d", "b"]


def test_a_change_log_comes_between_the_reader_and_the_selection():
    log = [{"op": "c", "ts_ms": 1, "after": row} for row in ROWS]
    log.append({"op": "d", "ts_ms": 2, "before": {"id": "d"}})
    Path("log.jsonl").write_text("\n".join(map(json.dumps, log)))
    run(
        {"type": "ReadEvents", "config": {"path": "log.jsonl"}},
        {"type": "ReadChanges", "config": {"format": "debezium"}},
        select(emit="shelves"),
        {"type": "WriteShelves", "config": {"url": "sqlite:///shelves.db"}},
        type="chain",
    )
    assert [member.id for member in io.read_shelf("sqlite:///shelves.db").members] == ["b", "c"]

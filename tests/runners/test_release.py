"""Each release, installed from the history: its programs run, and its data opens."""

import functools
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from beam_csm import Delta, Selector, View, io, oracles
from beam_csm.io import read_deltas, read_snapshots
from tests.release import saving_job
from tests.runners import articles, released_selectors, stored_names
from tests.runners.jobs import CLI, ROOT, running

FIRST, SECOND = RELEASES = "d4ac8f5", "1551b88"
FLINK_NAMES = {FIRST: "v1", SECOND: "v2"}
SELECTORS = {FIRST: released_selectors.CASES, SECOND: released_selectors.ALL_CASES}
INTERPRETERS = {"python": [sys.executable], "bash": ["bash", "-euo", "pipefail"]}
FIRST_MANUAL = {
    "README.md": ["python"],
    "docs/cli.md": ["bash"],
    "docs/concepts.md": ["python"],
    "docs/formats.md": ["python"],
    "docs/oracles.md": ["python"],
    "docs/report.md": ["bash"],
    "docs/streaming.md": ["python"],
    "docs/testing.md": ["python"],
    "docs/yaml.md": ["bash"],
}
MANUALS = {
    FIRST: FIRST_MANUAL,
    SECOND: FIRST_MANUAL | {"README.md": ["python", "bash"], "docs/recipes.md": ["python", "bash"]},
}
COVERAGE_FLAGS = (
    *("-k", articles.K, "--oracle", "coverage", "--field", "tags"),
    *("--key", "section", "--keep", "title"),
)

each_release = pytest.mark.parametrize("release", RELEASES)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text(), re.DOTALL | re.MULTILINE)


def example(tree, page, language):
    return "\n".join(blocks(tree / page, language)) if (tree / page).exists() else None


def run(folder, *arguments, **how):
    with running(folder / "run.log", *arguments, **how) as job:
        job.finish()
    return job.output()


def close_to(values):
    return pytest.approx(values, rel=1e-9, abs=0)


def assert_same(deltas, expected):
    assert any(delta.removed for delta in expected)
    assert [d._replace(value=0) for d in deltas] == [d._replace(value=0) for d in expected]
    assert [delta.value for delta in deltas] == close_to([delta.value for delta in expected])


def deltas_of_one_run(events, options, until, window_of=lambda event: None):
    """From a `Selector` for each key and window, whose clock stops at `until`."""
    selectors, deltas = {}, []
    for event in events:
        key, window = place = event["section"], window_of(event)
        if place not in selectors:
            labels = {"time": "time", "keep": "title", "key": key, "window": window}
            selectors[place] = Selector(articles.K, oracles.Coverage("tags"), **labels, **options)
        deltas += selectors[place].add_many([event])
    for selector in selectors.values():
        deltas += selector.advance(until)
    return articles.in_order(deltas)


@each_release
def test_the_release_is_not_this_checkout(release, installed, source_of, tmp_path):
    program = "import beam_csm.selector as s; print(s.__file__)"
    found = Path(run(tmp_path, "-c", program, python=installed(release)).strip())
    assert not found.is_relative_to(ROOT / "beam_csm")
    assert found.read_text() == (source_of(release) / "beam_csm/selector.py").read_text()


def golden_names(release):
    return (ROOT / f"tests/golden/flink-names-{FLINK_NAMES[release]}.json").read_text()


@each_release
def test_the_golden_names_of_flinks_state_are_the_releases(release, installed):
    command = [*installed(release), stored_names.__file__, FLINK_NAMES[release]]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert printed == golden_names(release)


def test_checkpoints_with_key_groups_expiry_or_resuming_find_their_steps():
    """A step may gain state and timers. `test_flink_graph.py` checks the first release's names."""
    ours = stored_names.names_of(FLINK_NAMES[SECOND])
    for step, theirs in json.loads(golden_names(SECOND)).items():
        assert {what: ours[step].get(what) for what in theirs} == theirs, step


@each_release
def test_every_example_of_its_manual_is_listed(release, source_of):
    source = source_of(release)
    found = {
        str(page.relative_to(source)): [name for name in INTERPRETERS if blocks(page, name)]
        for page in [source / "README.md", *source.glob("docs/*.md")]
    }
    assert {page: languages for page, languages in found.items() if languages} == MANUALS[release]


@pytest.mark.parametrize(
    ("release", "page", "language"),
    [
        (release, page, language)
        for release, manual in MANUALS.items()
        for page, languages in manual.items()
        for language in languages
    ],
)
def test_its_manuals_examples_run_on_this_code(release, page, language, source_of, tmp_path):
    text = example(source_of(release), page, language)
    later_trees = [*map(source_of, RELEASES[RELEASES.index(release) + 1 :]), ROOT]
    if any(example(tree, page, language) == text for tree in later_trees):
        pytest.skip("a later manual has the same example, which is run")
    for folder in ("sample_data", "pipelines", "benchmarks"):
        (tmp_path / folder).symlink_to(source_of(release) / folder)
    (tmp_path / "example").write_text(text)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    result = subprocess.run(
        [*INTERPRETERS[language], "example"],
        cwd=tmp_path,
        env=os.environ | {"PATH": path, "PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr[-3000:]


@pytest.fixture(scope="session")
def stored_selector(installed, tmp_path_factory):
    """Gives a selector that a release stored, opened by this code, and the release's notes."""

    @functools.cache
    def folder_of(release):
        folder = tmp_path_factory.mktemp("selectors")
        script = released_selectors.__file__
        run(folder, script, folder, *SELECTORS[release], python=installed(release))
        return folder

    def load(release, name):
        (oracle, options), folder = SELECTORS[release][name], folder_of(release)
        selector = Selector.from_bytes((folder / name).read_bytes(), **options, oracle=oracle)
        return selector, json.loads((folder / f"{name}.json").read_text())

    return load


@each_release
@pytest.mark.parametrize("name", released_selectors.CASES)
def test_its_selectors_go_on(release, name, stored_selector):
    """Later choices may be better than the release's. What was stored must be whole."""
    selector, stored = stored_selector(release, name)

    first = selector.snapshot()
    assert (first.seq, first.version, first.members, first.kept) == tuple(stored["state"])
    assert first.value == pytest.approx(stored["value"])
    view = View()
    view.restore(first)
    deltas = selector.add_many(released_selectors.LATER)
    assert deltas
    assert all(map(view.apply, deltas))
    assert max(len(delta.added) for delta in deltas) <= first.max_changes
    last = selector.snapshot()
    assert sorted(view.members()) == sorted(last.members)
    assert last.seq == first.seq + len(released_selectors.LATER)
    assert last.upper_bound >= stored["later_value"] * (1 - 1e-9)
    assert last.value >= 0.95 * stored["later_value"]


@pytest.mark.parametrize("name", SELECTORS[SECOND])
def test_its_selectors_give_the_deltas_that_it_gave(name, stored_selector):
    selector, stored = stored_selector(SECOND, name)

    first = selector.snapshot()
    assert (first.seq, first.version, first.members, first.kept) == tuple(stored["state"])
    assert (first.value, first.upper_bound) == close_to((stored["value"], stored["upper_bound"]))
    _, later = released_selectors.events_of(name)
    assert_same(selector.add_many(later), [Delta(**delta) for delta in stored["later_deltas"]])


@each_release
def test_its_selector_still_knows_the_events_that_are_not_members(release, stored_selector):
    selector, _ = stored_selector(release, "check-point")
    changed = [event | {"tags": ["other"]} for event in released_selectors.EARLIER]
    rejected = []
    selector.add_many(changed, rejected.append)
    assert len(rejected) == len(changed)


@pytest.fixture
def two_days(tmp_path):
    """The events, and a file of each half. The second begins in the middle of a window."""
    events = [
        event | {"points": 1 + number * 0.618 % 7, "site": f"s{number % 3}"}
        for number, event in enumerate(articles.articles(700))
    ]
    files = tmp_path / "monday.jsonl", tmp_path / "tuesday.jsonl"
    for file, half in zip(files, (events[:350], events[350:]), strict=True):
        file.write_text("\n".join(map(json.dumps, half)))
    return events, *files


def deltas_in(*folders):
    by_folder = [list(read_deltas(folder)) for folder in folders]
    assert all(by_folder)
    return articles.in_order(delta for deltas in by_folder for delta in deltas)


def test_the_state_that_its_transform_saved_is_resumed(installed, two_days, tmp_path):
    (events, monday, tuesday), theirs, ours = two_days, tmp_path / "theirs", tmp_path / "ours"
    run(tmp_path, saving_job.__file__, monday, theirs, python=installed(SECOND))

    saving_job.run(tuesday, ours, earlier=theirs)

    for name, options in saving_job.SELECTIONS.items():
        windows = {"window_of": articles.minute_of} if name == "windows" else {}
        expected = deltas_of_one_run(events, options, events[-1]["time"], **windows)
        assert_same(deltas_in(theirs / name, ours / name), expected)


def test_the_state_that_its_command_saved_is_resumed(installed, two_days, tmp_path):
    (events, monday, tuesday), theirs, ours = two_days, tmp_path / "theirs", tmp_path / "ours"
    select = [*CLI, "select", *COVERAGE_FLAGS, "--time", "time", "--relevance", "points"]
    select += ["--half-life", "10s", "--max-age", "20s", "--cap", "site=2", "--save-state"]
    run(tmp_path, *select, monday, "--output", theirs, python=installed(SECOND))

    run(tmp_path, *select, tuesday, "--output", ours, "--resume", theirs)

    expected = deltas_of_one_run(events, saving_job.SELECTIONS["living"], events[-1]["time"])
    assert_same(deltas_in(theirs, ours), expected)


@each_release
@pytest.mark.parametrize("format", ["jsonl", "avro"])
def test_its_output_folder_is_read_reported_and_replaced(release, format, installed, tmp_path):
    events, log, out = articles.articles(300), tmp_path / "log.jsonl", tmp_path / "out"
    log.write_text("\n".join([*map(json.dumps, events), '{"id": "torn']))
    select = [*CLI, "select", log, *articles.FLAGS, "--time", "time", "--window", "1m"]
    select += ["--output", out, "--output-format", format]
    run(tmp_path, *select, python=installed(release))
    readers = ["read_deltas", "read_snapshots", "read_rejected"]
    readers += ["read_members"] * (release != FIRST)
    dump = (
        "import json, sys; from beam_csm import io; "
        "print(json.dumps([list(getattr(io, read)(sys.argv[1])) for read in sys.argv[2:]]))"
    )
    theirs = json.loads(run(tmp_path, "-c", dump, out, *readers, python=installed(release)))

    ours = [list(getattr(io, read)(out)) for read in readers]
    assert json.loads(json.dumps(ours)) == theirs
    assert all(ours)
    if format == "jsonl":
        replayed = run(tmp_path, *CLI, "replay", out, "--key", "art", "--window", ours[1][0].window)
        assert all(member in replayed for member in ours[1][0].members)
        run(tmp_path, *CLI, "report", out, "--output", tmp_path / "report.html")
        assert ours[1][0].members[0] in (tmp_path / "report.html").read_text()
        run(tmp_path, *select, "--overwrite")
        assert sum(snapshot.seq for snapshot in read_snapshots(out)) == len(events)


@pytest.fixture
def upgrade(installed, submit, broker, expansion, tmp_path):
    """Runs a release on Flink over 200 events, and this code from its checkpoint over the rest.

    Half of the 200 are ahead of the watermark, so they wait in the checkpoint. In the end the
    watermark leaps to today. Gives the deltas published before the upgrade, all that were
    published, and those in the output folder.
    """

    def run_both(release, flags, events, deltas_due):
        source, sink, out = f"{tmp_path.name}-in", f"{tmp_path.name}-out", tmp_path / "out"
        broker.create(source, sink)
        command = [*CLI, "select", broker.url(source), *flags, "--output", out, "--append"]
        command += ["--kafka-output", broker.url(sink), "--kafka-expansion-service", expansion]
        command += ["--keep-empty", "--kafka-group", source]

        def feed(partition, batch):
            messages = [{"value": json.dumps(event), "timestamp": event["time"]} for event in batch]
            # The commit marker keeps the watermark at each partition's last message.
            broker.produce(source, [each | {"partition": partition} for each in messages], "commit")

        def are_all(deltas):
            return len(articles.without_repeats(deltas)) >= deltas_due

        with broker.reader(source, source) as inputs, broker.reader(sink) as outputs:
            feed(0, events[:100]), feed(1, events[100:200])
            with submit(*command, python=installed(release)) as job:
                job.wait_for(lambda: len(outputs.deltas()) >= 90, "the release had selected")
                job.wait_for(lambda: inputs.committed() >= 200, "it had read all")
                begun = job.flink.checkpoint()["id"]
                job.wait_for(
                    lambda: job.flink.checkpoint()["id"] > begun + 1, "it had a checkpoint"
                )
            checkpoint = job.flink.checkpoint()["external_path"]
            before = outputs.deltas()

            feed(0, events[200:])
            broker.produce(source, [{"partition": number, "value": "end"} for number in range(2)])
            with submit(*command, flags=[f"--savepoint_path={checkpoint}"]) as job:
                job.wait_for(lambda: are_all(outputs.deltas()), "this code had gone on")
                job.wait_for(lambda: are_all(read_deltas(out)), "all were in files")
            return before, outputs.deltas(), list(read_deltas(out))

    return run_both


@pytest.mark.runners
@pytest.mark.parametrize("windowed", [False, True], ids=["global", "windows"])
def test_its_flink_checkpoint_goes_on(windowed, upgrade):
    """With members, retained events, and events that wait for their timers."""
    events, flags = articles.articles(300), [*articles.FLAGS, *["--window", "3650d"] * windowed]

    before, published, in_files = upgrade(FIRST, flags, events, len(events))

    assert len(before) <= 100, "no events were left waiting"
    assert sorted(delta.event_id for delta in published) == [event["id"] for event in events]
    assert articles.in_order(in_files) == articles.in_order(published)
    view, by_id = View(), {event["id"]: event for event in events}
    for section in articles.SECTIONS:
        deltas = [delta for delta in published if delta.key == section]
        in_order = [event["id"] for event in events if event["section"] == section]
        assert [(delta.seq, delta.event_id) for delta in deltas] == list(enumerate(in_order, 1))
        for delta in deltas:
            view.apply(delta)
            members = view.members(section, delta.window)
            assert delta.value == len({tag for name in members for tag in by_id[name]["tags"]})
    assert any(delta.removed for delta in published if delta not in before)


@pytest.mark.runners
def test_its_flink_checkpoint_with_key_groups_and_expiry_goes_on(upgrade):
    """The quiet keys get no event after the upgrade, so only a stored timer can end a member."""
    events = articles.articles(300)
    quiet = events[60:90:5]
    for number, event in enumerate(quiet):
        event["section"] = f"quiet{number}"
    flags = [*COVERAGE_FLAGS, "--key-groups", 16, "--max-age", "20s"]
    options = {"max_age": 20, "keep_empty": True}
    expected = deltas_of_one_run(events, options, until=events[-1]["time"] + 20_000)

    before, published, in_files = upgrade(SECOND, flags, events, len(expected))

    for deltas in published, in_files:
        assert_same(articles.undated(articles.without_repeats(deltas)), articles.undated(expected))
    stored = {id for delta in before for id in delta.added}
    stored -= {id for delta in before for id in delta.removed}
    assert stored & {event["id"] for event in quiet}, "none was left to expire after the upgrade"

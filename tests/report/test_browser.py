"""The page in headless Chromium."""

import pytest

from beam_csm._report import content as budgets
from beam_csm.records import Member, Rejected
from tests.report.records import churn, content_of, delta, snapshot

HOSTILE = [
    "</script><script>document.title='run'</script>",
    "<img src=x onerror=\"document.title='run'\">",
    "<!--<script>",
    "\"'><svg onload=alert(1)>",
    "$data ${script} `${1}` &amp; \\u003c",
    "__proto__",
    "\u202eright to left\u2028日本語 😀",
]


def box(page, selector):
    return page.locator(selector).evaluate(
        "node => { const b = node.getBBox(); return {left: b.x, right: b.x + b.width, "
        "top: b.y, bottom: b.y + b.height}; }"
    )


def texts(page, selector):
    return page.locator(selector).all_text_contents()


def cities(**fields):
    places = {"Lima": (-77, -12), "Oslo": (11, 60), "Perth": (116, -32), "Quito": (-78, 0)}
    deltas = [
        delta(
            seq * 25,
            seq,
            [name],
            ["Lima"] if name == "Quito" else [],
            kept={name: {"lon": lon, "lat": lat, "code": 2**63 + seq}},
            event_time=f"2024-01-0{seq}T00:00:00Z",
        )
        for seq, (name, (lon, lat)) in enumerate(places.items(), 1)
    ]
    return deltas, snapshot(100, 4, ["Oslo", "Perth", "Quito"], 4, 5, **fields)


def test_figures_members_and_tenures(show):
    deltas, last = cities()
    page = show(content_of(deltas, [last]))
    assert texts(page, "#figures b") == ["≥ 80%", "4", "3", "100", "4"]
    assert texts(page, "#members tbody tr:first-child td") == (
        ["1", "Oslo", "11", "60", "9223372036854775810", "50"]
    )
    assert page.locator("#tenure rect.current").count() == 3
    page.hover("#tenure rect.past")
    assert texts(page, "#tip div") == ["Lima", "A member from arrival 25 to 100"]
    page.click("#members th >> text=lat")
    assert texts(page, "#members td:nth-child(2)") == ["Perth", "Quito", "Oslo"]


def test_the_map_puts_members_in_their_places(show):
    deltas, last = cities()
    page = show(content_of(deltas, [last]))
    oslo, perth, quito = (dot.bounding_box() for dot in page.locator("#map circle.current").all())
    assert quito["x"] < oslo["x"] < perth["x"]
    across, up = (perth["x"] - oslo["x"]) / 105, (perth["y"] - oslo["y"]) / 92
    assert across == pytest.approx(up, rel=0.01)
    on_land = "(land, [lon, lat]) => land.isPointInFill(new DOMPoint(lon * 10, -lat * 10))"
    assert page.locator("#map .land").evaluate(on_land, [20, 10])
    assert not page.locator("#map .land").evaluate(on_land, [-30, 30])


def test_the_bound_stops_at_its_snapshot(show):
    deltas, _ = cities()
    page = show(content_of(deltas, [snapshot(50, 2, ["Lima", "Oslo"], 2, 2.5)]))
    value, bound = box(page, "#value path.value"), box(page, "#value path.limit")
    assert bound["left"] == value["left"]
    assert bound["right"] == pytest.approx((value["left"] + value["right"]) / 2)
    assert "of the best possible at arrival 50" in page.inner_text("#figures")
    assert "≤" not in page.inner_text("#figures")
    page.hover("#value svg", position={"x": value["right"], "y": 100})
    assert "No bound certified yet" in page.inner_text("#tip")


@pytest.mark.parametrize(("limit", "above"), [(101, False), (3, False), (2, True)])
def test_changes_are_drawn_against_the_limit(show, limit, above):
    last = snapshot(2, 1, list("abc"), 1, 1, max_changes=limit)
    page = show(content_of([delta(1, 1, "abc")], [last]))
    assert (box(page, "#changes .added")["top"] < box(page, "#changes path.limit")["top"]) == above
    assert ("above the limit of 2" in page.inner_text("main")) == above


def test_each_axis_redraws_the_charts(show):
    deltas, last = cities()
    page = show(content_of(deltas, [last]))
    for axis, tick in [
        ("By arrival, log", "10"),
        ("By event time", "2024-01-02"),
        ("By arrival", "40"),
    ]:
        page.get_by_role("button", name=axis, exact=True).click()
        assert tick in texts(page, "#value svg text")


def test_users_text_stays_text(show):
    def run(texts):
        kept = {text: {text: text, "x": 1, "y": index} for index, text in enumerate(texts)}
        return content_of(
            [delta(1, 1, texts, key=text, window=text, kept=kept) for text in texts],
            [snapshot(9, 1, texts, 1, 1, text, window=text, algorithm=text) for text in texts],
            [Rejected(text, text, text, 1) for text in texts],
            {"k": 9, "oracle": texts[0], "fields": texts},
            title=texts[1],
        )

    page = show(run(HOSTILE))
    assert page.title() == f"{HOSTILE[1]} · beam-csm report"
    assert sorted(texts(page, "#streams td:first-child")) == sorted(HOSTILE)
    assert texts(page, "#members td:nth-child(2)") == HOSTILE
    assert texts(page, "#tenure .label") == HOSTILE
    assert set(HOSTILE) <= set(texts(page, "#members th"))
    assert sorted(texts(page, "#rejected summary bdi")) == sorted(HOSTILE)
    assert sorted(texts(page, "#rejected code")) == sorted(HOSTILE)
    page.locator("#tenure rect.current").nth(1).hover()
    assert texts(page, "#tip div")[0] == HOSTILE[1]
    assert (page.locator("script").count(), page.locator("img, [onload]").count()) == (2, 0)


def test_the_policy_stops_scripts_and_loads_that_are_not_ours(show, tmp_path):
    show(content_of())
    path = tmp_path / "page.html"
    intruder = b"<script>document.body.id = 'run'</script><img src='data:image/gif;base64,R0lG'>"
    path.write_bytes(path.read_bytes().replace(b"</body>", intruder + b"</body>"))
    page = show(path)
    assert page.evaluate("document.body.id") == ""
    refusals = " ".join(show.faults)
    assert "script-src" in refusals
    assert "default-src 'none'" in refusals
    show.faults.clear()


def test_an_empty_run_says_so_and_shows_its_rejections(show):
    page = show(content_of(rejected=[Rejected("{", "not JSON \ud800", "in.jsonl", 3)]))
    assert "no deltas or snapshots" in page.inner_text(".warning")
    page.click("#rejected summary")
    assert "in.jsonl:3" in page.inner_text("#rejected")


def test_a_run_with_no_snapshot_claims_no_bound(show):
    page = show(content_of(cities()[0]))
    assert "no snapshot yet" in page.inner_text("#figures")
    assert page.locator("svg .limit").count() == 0
    assert texts(page, "#members td:nth-child(2)") == ["Oslo", "Perth", "Quito"]


@pytest.mark.parametrize(("members", "value"), [("", 0), ("a", 1e-200), ("a", 1e200)])
def test_degenerate_streams_draw_without_errors(show, members, value):
    version, kept = len(members), {"a": {"x": value / 1e60, "y": 0}}
    deltas = [delta(1, version, members, value=value, kept=kept)]
    page = show(content_of(deltas, [snapshot(1, version, list(members), value, value)]))
    page.get_by_role("button", name="By arrival, log").click()
    assert page.locator(".chart > svg").count() == 3 + len(members)
    assert "NaN" not in page.inner_html("main")


def test_a_gap_is_shaded_and_explained(show):
    deltas, _ = churn(100)
    page = show(content_of(deltas[:40] + deltas[60:]))
    assert "20 deltas missing, in 1 gap" in page.inner_text(".warning")
    assert "may be wrong" in page.inner_text(".warning")
    line, gap = box(page, "#value path.value"), box(page, "#value .gap")
    assert gap["right"] - gap["left"] == pytest.approx((line["right"] - line["left"]) / 5)


def test_thinning_is_stated(show):
    deltas, last = churn(8000)
    page = show(content_of(deltas, [last]))
    for card in ("#value", "#changes", "#tenure"):
        assert "of 8,000" in page.inner_text(card)


def test_many_keys_can_be_filtered_sorted_and_opened(show, monkeypatch):
    monkeypatch.setattr(budgets, "DETAIL_BYTES", 10_000)
    deltas = [delta(n + 1, 1, [f"m{n}"], key=f"key {n}") for n in range(10_000)]
    page = show(content_of(deltas))
    assert page.locator("*").count() < 500
    page.click("#streams >> text=Next")
    page.click("#streams >> text=key 9990")
    assert texts(page, "#members td:nth-child(2)") == ["m9990"]
    page.click("#streams th >> text=Key")
    assert texts(page, "#streams td:first-child")[:3] == ["key 0", "key 1", "key 2"]
    page.fill("#streams input", "KEY 4242")
    page.click("#streams td >> text=key 4242")
    assert "--key" in page.inner_text("#stream .warning")


@pytest.mark.parametrize("width", [340, 800, 1280])
def test_nothing_overflows_the_window(show, width):
    long = "w" * 1000
    kept = {long: {f"{long}{n}": long for n in range(20)} | {"x": 1, "y": 2}}
    deltas = [delta(1, 1, [long], key=key, kept=kept) for key in (long, "z")]
    page = show(content_of(deltas, [], [Rejected(long, long, long)], title=long), width=1000)
    page.click("#rejected summary")
    page.set_viewport_size({"width": width, "height": 900})
    page.locator("#value svg").wait_for()
    page.evaluate("new Promise(done => setTimeout(() => requestAnimationFrame(done), 200))")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    chart, card = (page.locator(part).bounding_box() for part in ("#value svg", "#value .chart"))
    assert chart["width"] == pytest.approx(card["width"], abs=1)


@pytest.mark.parametrize(("keys", "tiles"), [([None], "#figures"), ("xy", "#totals")])
def test_the_headline_says_what_it_leaves_out(show, keys, tiles):
    deltas = [delta(1, 1, "a", key=key) for key in keys]
    ends = [snapshot(30 // len(keys), 1, ["a"], 1, 1, key) for key in keys]
    headline = show(content_of(deltas, ends, [Rejected("{", "bad")] * 170)).inner_text(
        f"{tiles} .lead"
    )
    assert "100%" in headline
    assert "leaving out 170 rejected records (85% of the input)" in headline


@pytest.mark.slow
def test_selecting_nothing_is_no_success(show):
    page = show(content_of([], [snapshot(9, 0, [], 0, 0)]))
    assert texts(page, "#figures .lead > *")[1:] == ["–", "no event is worth anything"]
    assert "Nothing was ever selected" in page.inner_text(".warning")


def test_members_are_ranked_and_labelled(show):
    kept = {"a": {"n": 1, "title": HOSTILE[1]}, "b": {"n": 2, "title": "A vote"}}
    ranking = [Member(None, None, 9, 1, "b", 3.5), Member(None, None, 9, 2, "a", 1.5)]
    deltas = [delta(1, 1, "a", kept=kept), delta(2, 2, "b", kept=kept)]
    page = show(content_of(deltas, [snapshot(9, 2, ["a", "b"], 5, 5)], members=ranking))
    assert texts(page, "#members th") == ["Rank", "Id", "title", "n", "Gain", "Since arrival"]
    assert texts(page, "#members tr:first-child td") == ["1", "b", "A vote", "2", "3.5", "2"]
    assert texts(page, "#tenure .label") == [HOSTILE[1], "A vote"]


@pytest.mark.slow
def test_a_living_shelf_that_ends_empty(show):
    deltas = [delta(1, 1, "a", value=4), delta(5, 2, "", "a", value=0)]
    ends = [snapshot(2, 1, ["a"], 4, 8), snapshot(5, 2, [], 0, 0, algorithm="living", floor=0)]
    page = show(content_of(deltas, ends, run={"k": 1, "rules": {"max_age": 3600}}))
    assert page.inner_text("#rules") == "Rules: max-age 1h"
    assert "no living event is worth anything" in page.inner_text("#figures")
    assert "has no floor" in page.inner_text("#guarantee")
    assert "limits nothing" in page.inner_text("#changes")
    assert page.locator(".warning, path.limit").count() == 0
    assert box(page, "#value .snapshot >> nth=0")["top"] > 0


@pytest.mark.slow
def test_a_resumed_run_is_drawn_from_its_snapshot(show):
    start = snapshot(9000, 70, ["a", "b"], 2, 3, kept={"b": {"title": "A vote"}})
    records = [delta(9050, 71, "c", "a")], [start, snapshot(9100, 71, ["b", "c"], 71, 80)]
    page = show(content_of(*records, [Rejected("{", "not JSON")] * 100, {"resumed": "monday"}))
    assert page.locator(".warning, .gap").count() == 0
    figures = page.inner_text("#figures")
    assert "9,000 before this run" in figures
    assert "100 rejected records (50% of the input)" in figures
    assert "A vote" in page.inner_text("#members")
    assert "9,020" in page.locator("#value svg").text_content()
    assert show(content_of(*records)).locator(".warning").count() == 1

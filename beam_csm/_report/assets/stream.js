// The part of the page about one key and window.

// Rows travel as arrays, to keep the page small.
const named = (names) => (row) => Object.fromEntries(names.map((name, i) => [name, row[i]]));

function unpack(summary, detail, run) {
  const tenures = detail.tenures.map(named(["id", "start", "end", "exact", "point", "cells"]));
  const current = tenures.filter((tenure) => tenure.end === null);
  tenures.forEach((tenure, index) => (tenure.label = detail.labels[index] || tenure.id));
  current.forEach((tenure, index) => {
    [tenure.number, tenure.gain] = detail.ranks[index] ?? [index + 1, null];
  });
  current.sort((a, b) => a.number - b.number);
  const limit = detail.snapshot?.maxChanges ?? run.maxChanges;
  return {
    ...summary,
    ...detail,
    tenures,
    current,
    steps: detail.steps.map(named(["seq", "value", "added", "removed"])),
    bounds: detail.bounds.map(named(["seq", "bound"])),
    gaps: detail.gaps.map(named(["after", "until"])),
    clock: detail.clock.map(named(["seq", "time"])),
    limit,
    isLimited: !(run.k && limit >= run.k),
  };
}

const thinned = (shown, total, text) =>
  shown < total && note(`Thinned to ${count(shown)} of ${count(total)} ${text}`);

function streamTiles(stream, run) {
  const { snapshot, share } = stream;
  const upToDate = snapshot?.seq === stream.arrivals;
  const when = snapshot && !upToDate ? ` at ${STEP} ${count(snapshot.seq)}` : "";
  const events = snapshot?.algorithm === "living" ? "living event" : "event";
  const unknown = snapshot?.worthless ? `no ${events} is worth anything${when}` : "no bound is known";
  const quality =
    share === null
      ? ["–", snapshot ? unknown : "no snapshot yet"]
      : [atLeast(share), `of the best possible${when}`];
  const counting = [
    run.expires && "events, and the shelf's own steps",
    stream.start && `${count(stream.start)} before this run`,
  ]
    .filter(Boolean)
    .join("; ");
  const bound = boundAt(stream, stream.arrivals);
  return html(
    "div",
    { class: "tiles", id: "figures" },
    qualityTile("Certified quality", ...quality),
    tile(
      "Value",
      decimal(stream.value),
      bound === undefined ? "" : `best possible ≤ ${decimal(bound)}`,
    ),
    tile("Members", count(stream.members), run.k ? `of k = ${count(run.k)}` : ""),
    tile(EVENTS, count(stream.arrivals), upToDate ? counting : "up to the last delta"),
    tile("Additions", count(stream.additions), `at most ${count(stream.peak)} in one event`),
  );
}

const churnTiles = ({ churn }) =>
  churn.length && html("div", { class: "tiles", id: "churn" }, churn.map((row) => tile(...row)));

function streamWarnings(stream) {
  const members = stream.certain
    ? "A later snapshot gives the current members."
    : "No snapshot follows, so the current members may be wrong.";
  const gaps = `${counted(stream.missing, "delta")} missing, in ${counted(stream.gapCount, "gap")}`;
  return [
    stream.snapshot &&
      !stream.tenureCount &&
      warning("Nothing was ever selected. Check the oracle and its fields."),
    stream.missing &&
      warning(`${gaps}, shaded red. Additions, churn and tenures are incomplete. ${members}`),
    stream.limit &&
      stream.peak > stream.limit &&
      warning(
        `One event added ${count(stream.peak)} members, above the limit of ${count(stream.limit)}.`,
      ),
  ];
}

function valueCard(stream, mode) {
  const { bounds } = stream;
  const more = bounds.length === 1 && [
    " Run with ",
    flag("--snapshot-every N"),
    stream.optimumGrows ? " for a closer line." : " for more.",
  ];
  const reach = stream.optimumGrows
    ? "then and earlier, not later."
    : "at that moment alone, since events leave or fade.";
  const meaning = bounds.length
    ? `A snapshot (dot) bounds the best possible value ${reach}`
    : "Bounds come with snapshots, and there is none to draw.";
  return card(
    "value",
    "Value",
    legend(["", "selection"], bounds.length && [stream.optimumGrows ? "limit" : "dot", "certified upper bound"]),
    responsive((width) => valueChart(stream, mode(), width)),
    note(meaning, more, report.run.fades && " Each value is as of its own delta's time."),
    thinned(
      stream.steps.length,
      stream.stepCount,
      "points, keeping each stretch's highest and lowest value.",
    ),
    thinned(bounds.length, stream.boundCount, "snapshots. What is drawn is still a valid bound."),
  );
}

function changesCard(stream, mode) {
  const limit = stream.isLimited && stream.limit;
  return card(
    "changes",
    "Changes per event",
    legend(["", "added"], ["past", "removed"], limit && ["limit", `limit: ${count(limit)} added`]),
    responsive((width) => changesChart(stream, mode(), width)),
    note(
      `Additions point up and removals down${Math.max(limit, stream.peak) > 1 ? ", on a logarithmic scale" : ""}.`,
      !stream.limit && " The limit comes with the first snapshot.",
      stream.limit && !limit && ` A max_changes of ${count(stream.limit)} limits nothing here.`,
    ),
    thinned(
      stream.steps.length,
      stream.stepCount,
      "points, keeping each stretch's largest change.",
    ),
  );
}

const membersLegend = () => legend(["", "current"], ["past", "former"]);

function tenureCard(stream, mode) {
  return card(
    "tenure",
    "Tenure",
    membersLegend(),
    responsive((width) => tenureChart(stream, mode(), width)),
    note("Each row is a place in the selection, and each bar one member's stay."),
    thinned(
      stream.tenures.length,
      stream.tenureCount,
      "stays: current members first, then the longest.",
    ),
  );
}

function mapCard(stream) {
  const [across, up] = stream.plane.axes.map(userText);
  const numbers = stream.current.length <= MOST_NUMBERED && " Numbers are rows of the table below.";
  const chart = responsive((width) => mapChart(stream, width));
  return card(
    "map",
    "Map",
    membersLegend(),
    chart,
    note("Across: ", across, ". Up: ", up, ".", numbers),
  );
}

function keptColumn(name, index, rows) {
  const text = (row) => row.cells[index];
  if (!rows.every((row) => /^(-?\d+(\.\d+)?(e[+-]?\d+)?)?$/.test(text(row))))
    return { name, of: text };
  return {
    name,
    number: true,
    of: (row) => (text(row) ? +text(row) : null),
    show: (row) => userText(text(row)),
  };
}

function membersCard(stream) {
  const rows = stream.current;
  const isRanked = stream.ranks.length > 0;
  const since = (row) => `${row.exact ? "" : "≤ "}${count(row.start)}`;
  const columns = [
    numberColumn(isRanked ? "Rank" : "#", (row) => row.number),
    { name: "Id", of: (row) => row.id },
    ...stream.columns.map((name, index) => keptColumn(name, index, rows)),
    isRanked && numberColumn("Gain", (row) => row.gain, decimal),
    { name: `Since ${STEP}`, of: (row) => row.start, number: true, show: since },
  ].filter(Boolean);
  return card(
    "members",
    "Current members",
    null,
    rows.length ? pagedTable(columns, rows, { pageSize: 25 }).node : note("There are none."),
    isRanked && note("A member's gain is what it adds to those ranked above it."),
    rows.length &&
      !stream.columns.length &&
      note("Run with ", flag("--keep FIELD"), " to see the members' fields here."),
    thinned(rows.length, stream.members, `members: ${isRanked ? "the best" : "the longest stays"}.`),
    thinned(stream.columns.length, stream.columnCount, "kept fields."),
  );
}

function guarantee({ snapshot }) {
  if (!snapshot) return html("span");
  const floor = percent(Math.floor(snapshot.floor * 1000) / 1000);
  const optimum = snapshot.historyComplete ? "on any stream" : "among the events that it retains";
  const promises = new Map([
    ["living", " has no floor. The certificate is against the living events, under the rules."],
    ["top-k", " keeps exactly the k highest scores."],
  ]);
  const promise =
    promises.get(snapshot.algorithm) ??
    ` guarantees ${floor} of the best possible ${optimum}, in expectation.`;
  return html(
    "p",
    { class: "soft", id: "guarantee" },
    "The algorithm ",
    userText(snapshot.algorithm),
    promise,
  );
}

function axisSwitch(stream) {
  const modes = [
    ["linear", `By ${STEP}`],
    ["log", `By ${STEP}, log`],
  ];
  if (stream.clock.at(-1)?.time > stream.clock[0]?.time) modes.push(["time", "By event time"]);
  // On a long stream the selection often settles in the first few pixels of a linear axis.
  const changes = stream.steps.filter((step) => step.added);
  let mode =
    changes[Math.floor(changes.length * 0.75)]?.seq < stream.arrivals / 25 ? "log" : "linear";
  if (modes.length > 2 && (report.run.expires || report.run.fades)) mode = "time";
  const caveat = note(
    "Only deltas carry times: the axis ends at the last one, and a snapshot stands at the one before it.",
  );
  caveat.hidden = mode !== "time";
  const buttons = modes.map(([name, text]) => {
    const click = (event) => {
      mode = name;
      caveat.hidden = mode !== "time";
      buttons.forEach((button) => button.setAttribute("aria-pressed", button === event.target));
      drawCharts();
    };
    return html("button", { "aria-pressed": `${name === mode}`, click }, text);
  });
  const group = { class: "switch", role: "group", "aria-label": "Horizontal axis" };
  return { node: html("div", group, buttons), caveat, mode: () => mode };
}

function streamView(stream, run) {
  const { node, caveat, mode } = axisSwitch(stream);
  return [
    ...streamWarnings(stream),
    streamTiles(stream, run),
    churnTiles(stream),
    html("div", { class: "bar" }, guarantee(stream), node),
    caveat,
    html("div", { class: "pair" }, valueCard(stream, mode), changesCard(stream, mode)),
    html("div", { class: "pair" }, tenureCard(stream, mode), stream.plane && mapCard(stream)),
    membersCard(stream),
  ];
}

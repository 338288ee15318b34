// The data, elements and number formats. A child that is a string becomes a text node, never markup.

const report = JSON.parse(document.getElementById("data").textContent);
// A shelf's own step, such as an expiry or a refill, takes a seq, just as an event does.
const [STEP, EVENTS] =
  report.run.expires || report.run.shards ? ["step", "Steps"] : ["arrival", "Events"];

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else if (value !== false) node.setAttribute(name, value);
  }
  node.append(...children.flat().filter(Boolean));
  return node;
}

const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Right-to-left text in a user's value must not reorder the words around it.
const userText = (text) => html("bdi", {}, text);
const note = (...text) => html("p", { class: "note" }, ...text);
const flag = (text) => html("code", { class: "flag" }, text);
const warning = (...text) => html("p", { class: "warning" }, ...text);

function card(id, title, aside, ...body) {
  const head = html("div", { class: "bar" }, html("h3", {}, title), aside);
  return html("section", { class: "card", id }, head, ...body);
}

function tile(label, figure, caption, kind = "") {
  const parts = [html("span", {}, label), html("b", {}, figure), html("span", {}, caption)];
  return html("div", { class: `tile ${kind}` }, parts);
}

// A certificate speaks only of the events that were accepted.
function qualityTile(label, figure, caption) {
  const box = tile(label, figure, caption, report.leftOut ? "lead partial" : "lead");
  return fill(box, {}, [report.leftOut && html("strong", {}, `leaving out ${report.leftOut}`)]);
}

function legend(...entries) {
  const entry = ([kind, text]) => html("span", {}, html("i", { class: kind }), text);
  return html("div", { class: "legend" }, entries.filter(Boolean).map(entry));
}

const count = (number) => number.toLocaleString("en-US");
const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
const percent = (share) => `${+(share * 100).toFixed(1)}%`;
const atLeast = (share) => `${share < 1 ? "≥ " : ""}${percent(share)}`;
const moment = (millis) => `${new Date(millis).toISOString().slice(0, 19).replace("T", " ")} UTC`;

function decimal(number, digits = 5) {
  const size = Math.abs(number);
  if (size >= 1e12 || (size > 0 && size < 1e-4)) return number.toExponential(2);
  return number.toLocaleString("en-US", {
    maximumSignificantDigits: Math.max(digits, Math.ceil(Math.log10(size + 1))),
  });
}

const tip = document.getElementById("tip");

function showTip(event, lines) {
  tip.replaceChildren(...lines.filter(Boolean).map((line) => html("div", {}, line)));
  tip.hidden = false;
  tip.style.left = "0";
  const { width, height } = tip.getBoundingClientRect();
  const above = event.clientY - height - 10;
  tip.style.left = `${Math.max(4, Math.min(event.clientX + 12, innerWidth - width - 20))}px`;
  tip.style.top = `${above > 0 ? above : event.clientY + 16}px`;
}

const hideTip = () => (tip.hidden = true);
const withTip = (lines) => ({
  pointermove: (event) => showTip(event, lines()),
  pointerleave: hideTip,
});

// Charts are drawn at their real width, so that their text keeps its size on a phone.
function responsive(draw) {
  const box = html("div", { class: "chart" });
  box.draw = () => box.replaceChildren(draw(box.clientWidth));
  return box;
}

const drawCharts = () => document.querySelectorAll(".chart").forEach((box) => box.draw());

"use strict";
// Filters and pages the decisions. A run's words reach the page only as text nodes.
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data")?.textContent ?? '{"reasons": []}');
const lowered = data.reasons.map((reason) => reason.toLowerCase());
let matches = [];
let first = 0;

function addRow(body, i) {
  const row = body.insertRow();
  const cell = (text, kind = "") =>
    Object.assign(row.insertCell(), { textContent: text, className: kind });
  cell(data.cycle[i], "number");
  if (data.times.length) cell(data.times[i], "time");
  const badge = { textContent: data.outcome[i], className: `badge ${data.outcome[i]}` };
  cell("").append(Object.assign(document.createElement("span"), badge));
  const sent = data.setpoints[i].map((x, j) => (x === null ? "" : `${data.inputs[j]}\u00a0=\u00a0${x}`));
  cell(sent.filter(Boolean).join(", "));
  cell(data.reasons[data.reason[i]]);
}

function show(start) {
  first = start;
  const body = byId("log").querySelector("tbody");
  const page = matches.slice(first, first + data.rows);
  body.replaceChildren();
  page.forEach((i) => addRow(body, i));
  byId("newer").disabled = first === 0;
  byId("older").disabled = first + data.rows >= matches.length;
  byId("shown").textContent = page.length
    ? `${first + 1} to ${first + page.length} of ${matches.length.toLocaleString("en")}`
    : "No cycle matches.";
}

function filter() {
  const kind = byId("kind").value;
  const words = byId("search").value.trim().toLowerCase();
  const isCycle = /^\d+$/.test(words);
  const inReason = lowered.map((reason) => reason.includes(words));
  const found = (i) =>
    isCycle
      ? data.cycle[i] === Number(words)
      : inReason[data.reason[i]] || (data.times[i] || "").includes(words);
  matches = [];
  for (let i = data.cycle.length - 1; i >= 0; i--) {
    if ((!kind || data.outcome[i] === kind) && found(i)) matches.push(i);
  }
  show(0);
}

// A live page asks its server for news, and waits while someone is searching the decisions.
async function follow(live) {
  try {
    const answer = await fetch("version");
    const text = await answer.text();
    if (!answer.ok) throw new Error(text);
    const changed = text !== live.dataset.version;
    const busy = first > 0 || byId("search")?.value || byId("kind")?.value;
    if (changed && !busy) return location.reload();
    live.className = "note";
    live.textContent = changed ? "There is news. Clear the search to see it." : "Live.";
  } catch (error) {
    live.className = "alarm";
    live.textContent = `This page is no longer live: ${error.message}`;
  }
  setTimeout(follow, 2000, live);
}

if (byId("log")) {
  byId("kind").addEventListener("change", filter);
  byId("search").addEventListener("input", filter);
  byId("newer").addEventListener("click", () => show(first - data.rows));
  byId("older").addEventListener("click", () => show(first + data.rows));
  byId("controls").hidden = false;
  filter();
}
if (byId("live")) {
  byId("live").textContent = "Live.";
  setTimeout(follow, 2000, byId("live"));
}

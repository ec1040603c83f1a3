// Draws status.json once a second. All text enters the page as text nodes, never as markup.
const EVERY = 1000;
const PATIENCE = 4000;
const RECORDS = 12;
const TRACE_ROWS = 200;
const BUCKETS = 120;

const byId = (id) => document.getElementById(id);
const clock = (time, end = 19) => time.slice(11, end);

function make(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  element.className = classes.join(" ");
  element.append(...children.filter((child) => child));
  return element;
}

// Only what differs is touched, so that a list keeps its scroll position and text its selection.
function update(parent, fresh) {
  fresh.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(node);
    else if (old.isEqualNode(node)) return;
    else if (old.nodeType === Node.ELEMENT_NODE && old.cloneNode().isEqualNode(node.cloneNode()))
      update(old, [...node.childNodes]);
    else old.replaceWith(node);
  });
  while (parent.childNodes.length > fresh.length) parent.lastChild.remove();
}

async function get(path) {
  const response = await fetch(new URL(path, location.origin + location.pathname), {
    signal: AbortSignal.timeout(PATIENCE),
  });
  if (!response.ok) throw new Error(await response.text());
  return response.text();
}

// A decimal keeps its digits, 7.20 and not 7.2, where the browser tells them.
const parse = (text) =>
  JSON.parse(text, (_, value, { source } = {}) =>
    typeof value === "number" && source && source !== String(value) ? source : value);

function span(seconds) {
  if (seconds < 120) return `${seconds} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} days`;
}

const heading = (name, word, tone) => make("h3", name, word && make(`span.badge.${tone}`, word));
const alerts = (alarms) => Object.entries(alarms).map(([code, text]) => make("p.alert", `${code}: ${text}`));

function box(status) {
  const { depth, oldest_age: age, hours_left: left, drops, full, bytes, cap } = status.outbox;
  const faces = Object.values(status.connected);
  const up = faces.length > 0 && faces.every(Boolean);
  const card = (title, word, tone, text) => make("div.card", heading(title, word, tone), make("p.faint", text));
  const facts = [`${((100 * bytes) / cap).toFixed(1)} % full`];
  if (depth) facts.push(`oldest ${span(age)}`);
  if (left !== null) facts.push(`${span(Math.round(left * 3600))} left at this rate`);
  if (drops) facts.push(`${drops} results dropped`);
  return [
    card("Broker", up ? "connected" : "away", up ? "good" : "fault", status.broker ?? "none in the config"),
    card("Outbox", `${depth} waiting`, full ? "fault" : age > 10 ? "attention" : "good", facts.join(", ")),
    card("Clock", status.clock_synced ? "synced" : "not synced", status.clock_synced ? "good" : "attention",
      `${status.time.slice(0, 10)} ${clock(status.time)} UTC`),
  ];
}

function device({ name, protocol, line, quality, time, diagnosis, points, units, alarms }) {
  const good = quality === "good";
  const word = good ? points.activity : quality;
  const values = Object.entries(points)
    .filter(([point]) => point !== "activity")
    .flatMap(([point, value]) => [make("dt", point), make("dd", `${value ?? "no value"} ${units[point] ?? ""}`)]);
  const read = good ? "good" : time ? `last read ${time.slice(0, 10)} ${clock(time)}` : "never read";
  return make("article.card", heading(name, word, word), make("p.faint", `${protocol} on ${line}, ${read}`),
    diagnosis && make("p.alert", diagnosis), ...alerts(alarms), make(good ? "dl" : "dl.old", ...values));
}

function record({ time, device: name, type, seq, data }) {
  const { materials, values, ...rest } = data;
  const moved = (materials ?? []).map((each) => `${each.quantity} ${each.unit} ${each.name}`);
  const plain = Object.entries({ ...rest, ...values })
    .filter(([, value]) => value !== null && value !== "" && typeof value !== "object")
    .map(([key, value]) => `${key} ${value}`);
  return make("div.record", make("span.faint", clock(time)), make("b", name), make("span", `${type} #${seq}`),
    make("span", moved.join(", "), make("span.faint", ` ${plain.slice(0, 6).join(", ")}`)));
}

function records(devices) {
  const all = devices.flatMap((each) => each.records);
  all.sort((a, b) => b.time.localeCompare(a.time) || b.seq - a.seq);
  return all.length ? all.slice(0, RECORDS).map(record) : [make("p.faint", "None since the bridge started.")];
}

function line({ name, link, recent }) {
  const shown = recent.filter((bucket) => bucket.age < 5 * BUCKETS);
  const top = Math.max(0, ...shown.map((bucket) => bucket.slowest_ms));
  const errors = shown.reduce((sum, bucket) => sum + bucket.errors, 0);
  const shape = (tag, attributes) => {
    const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
    Object.entries(attributes).forEach(([key, value]) => element.setAttribute(key, value));
    return element;
  };
  const plot = shape("svg", { viewBox: `0 0 ${BUCKETS} 40`, preserveAspectRatio: "none", role: "img",
    "aria-label": `Answer times of ${name}` });
  for (const bucket of shown) {
    const bar = (kind, y, height) => plot.append(shape("rect", { class: kind, x: BUCKETS - 1 - bucket.age / 5, y, width: 1, height }));
    for (const [kind, ms] of [["slowest", bucket.slowest_ms], ["mean", bucket.mean_ms]])
      if (ms > 0) bar(kind, 40 - (32 * ms) / top, (32 * ms) / top);
    if (bucket.errors) bar("errors", 0, 6);
  }
  const mean = shown.findLast((bucket) => bucket.mean_ms !== null)?.mean_ms;
  return make("div.card", heading(name, `${errors} errors`, errors ? "fault" : "good"), make("p.faint", link), plot,
    make("p.faint", mean === undefined ? "no answers" : `now ${mean} ms, slowest ${top} ms`));
}

const row = (cell, cells) => make("tr", ...cells.map((text) => make(cell, text)));
let traced = { device: null, after: 0 };

async function trace() {
  const name = byId("traced").value;
  const table = byId("trace");
  if (name !== traced.device) {
    traced = { device: name, after: 0 };
    table.replaceChildren();
  }
  for (const frame of parse(await get(`trace.json?${new URLSearchParams(traced)}`))) {
    traced.after = frame.n;
    table.prepend(row("td", [clock(frame.time, 23), frame.direction, frame.meaning, frame.file || frame.hex]));
  }
  while (table.rows.length > TRACE_ROWS) table.lastChild.remove();
}

async function registers() {
  const lines = (await get("map.csv")).trim().split("\n");
  const cells = (text) => [...`${text},`.matchAll(/("(?:[^"]|"")*"|[^,]*),/g)]
    .map(([, cell]) => cell.replace(/^"|"$/g, "").replaceAll('""', '"'));
  byId("map").replaceChildren(...lines.map((text, index) => row(index ? "td" : "th", cells(text))));
}

let heard = null;

async function refresh() {
  try {
    const status = parse(await get("status.json"));
    heard = status.time;
    document.title = `${status.name} - plantbridge`;
    byId("name").textContent = status.name;
    byId("version").textContent = `plantbridge ${status.version}`;
    update(byId("alarms"), alerts(status.alarms));
    update(byId("box"), box(status));
    update(byId("devices"), status.devices.map(device));
    update(byId("records"), records(status.devices));
    update(byId("lines"), status.lines.map(line));
    update(byId("traced"), status.devices.map(({ name }) => new Option(name, name)));
    if (byId("trace-panel").open && !byId("paused").checked && status.devices.length) await trace();
    byId("lost").hidden = true;
  } catch (error) {
    const since = heard ? ` What is shown is from ${clock(heard)} UTC.` : "";
    byId("lost").textContent = `The bridge does not answer (${error.message}).${since}`;
    byId("lost").hidden = false;
    traced.device = null;
  }
  document.body.classList.toggle("lost", !byId("lost").hidden);
  setTimeout(refresh, EVERY);
}

byId("map-panel").addEventListener("toggle", registers);
refresh();

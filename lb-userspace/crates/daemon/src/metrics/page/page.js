// @ts-check
// Polls overview.json, and draws it. All text goes into the page as text nodes, never as markup.

/** @typedef {{level: "warning" | "failure", text: string}} Trouble */
/** @typedef {{seconds: number, left: number | null}} Drain */
/**
 * `counts` are its packets, bytes and new flows.
 * @typedef {{address: string, name: string | null, health: string, cause: string | null, drain: Drain | null,
 *   slots: number, flows: number, counts: number[]}} Backend
 */
/** @typedef {{name: string, vips: string[], mode: string, trouble: Trouble | null, drops: Record<string, number>, backends: Backend[]}} Service */
/** @typedef {{address: string, state: string, lag: number | null}} Peer */
/** @typedef {{time: string, kind: string, service: string | null, backend: string | null, text: string}} Happening */
/**
 * @typedef {{host: string, version: string, time: number, troubles: Trouble[], services: Service[],
 *   drops: Record<string, number>, peers: Peer[], events: Happening[]}} Overview
 */

const POLL_MS = 2000;
const STALE_MS = 7000;
const SLOTS = 65537;
/** Points in a graph. */
const SAMPLES = 60;
/** Services that are drawn at first, and with each press of the button. */
const PAGE = 50;
/** Of one service, unless a search picks them. */
const BACKENDS_SHOWN = 200;
/** With no more services than this, all are open at first. */
const FEW = 4;

/** @type {Overview | null} */
let overview = null;
let receivedAt = Date.now();
let limit = PAGE;
/** The last value of each counter. @type {Map<string, number>} */
let counters = new Map();
/** The last rate of each counter. @type {Map<string, number>} */
let rates = new Map();
/** @type {Map<string, number[]>} */
let graphs = new Map();
/** The most flows that each draining backend has been seen with. @type {Map<string, number>} */
let drainPeaks = new Map();
/** They outlast a redraw, so that each stays open and keeps the focus. @type {Map<string, HTMLDetailsElement>} */
const cards = new Map();

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
const search = /** @type {HTMLInputElement} */ (byId("search"));

/**
 * @param {string} tag
 * @param {string} className
 * @param {...(Node | string)} children
 */
function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

/**
 * A screen reader announces each change of a status, even to the same text.
 * @param {string} id
 * @param {string} text
 */
function setText(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
/** @param {number | undefined} number */
const short = (number) => (number === undefined ? "–" : compact.format(Math.round(number * 10) / 10).replace("B", "G"));
/** @param {number[]} numbers */
const sum = (numbers) => numbers.reduce((a, b) => a + b, 0);

/** @param {number} seconds */
function span(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

/**
 * Works out the rates since the last overview.
 * @param {Overview} next
 */
function measure(next) {
  const seconds = overview ? next.time - overview.time : 0;
  const [lastCounters, lastGraphs, lastPeaks] = [counters, graphs, drainPeaks];
  [counters, rates, graphs, drainPeaks] = [new Map(), new Map(), new Map(), new Map()];
  /** @type {(key: string, value: number) => number} */
  const rate = (key, value) => {
    counters.set(key, value);
    // A counter that is new, or has started again, has no rate yet.
    const grown = Math.max(0, value - (lastCounters.get(key) ?? value));
    if (seconds > 0) rates.set(key, grown / seconds);
    return rates.get(key) ?? 0;
  };
  /** @type {(key: string, value: number) => void} */
  const plot = (key, value) => void graphs.set(key, seconds > 0 ? [...(lastGraphs.get(key) ?? []), value].slice(-SAMPLES) : []);
  const totals = [0, 0, 0];
  for (const service of next.services) {
    let packets = 0;
    for (const backend of service.backends) {
      const key = `${service.name} ${backend.address}`;
      const grown = backend.counts.map((count, index) => rate(`${key} ${index}`, count));
      grown.forEach((value, index) => (totals[index] += value));
      packets += grown[0];
      if (backend.drain) drainPeaks.set(key, Math.max(lastPeaks.get(key) ?? 0, backend.flows));
    }
    plot(`service ${service.name}`, packets);
  }
  plot("Packets/s", totals[0]);
  plot("Bits/s", totals[1] * 8);
  plot("New flows/s", totals[2]);
  plot("Drops/s", sum(Object.entries(next.drops).map(([reason, count]) => rate(reason, count))));
  const flows = sum(next.services.map((service) => sum(service.backends.map((it) => it.flows))));
  graphs.set("Live flows", [...(lastGraphs.get("Live flows") ?? []), flows].slice(-SAMPLES));
}

/** @param {string} key */
const latest = (key) => graphs.get(key)?.at(-1);

/** @param {string} key */
function graph(key) {
  const values = graphs.get(key) ?? [];
  const [svg, line] = ["svg", "polyline"].map((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag));
  const top = Math.max(...values, 1);
  svg.setAttribute("viewBox", `0 -1 ${Math.max(values.length - 1, 1)} 22`);
  svg.setAttribute("preserveAspectRatio", "none");
  svg.setAttribute("aria-hidden", "true");
  line.setAttribute("points", values.map((value, index) => `${index},${20 - (20 * value) / top}`).join(" "));
  svg.append(line);
  return svg;
}

/**
 * @param {number} part From 0 to 1.
 * @param {string} label
 */
function bar(part, label) {
  const progress = document.createElement("progress");
  progress.value = part;
  progress.setAttribute("aria-label", label);
  return progress;
}

/**
 * @param {string[]} columns One that starts with ">" holds numbers.
 * @param {(Node | string)[][][]} rows
 */
function table(columns, rows) {
  /** @type {(tag: string, index: number, content: (Node | string)[]) => HTMLElement} */
  const cell = (tag, index, content) => {
    const made = element(tag, columns[index].startsWith(">") ? "number" : "", ...content);
    made.dataset.column = columns[index].replace(">", "");
    return made;
  };
  const head = element("tr", "", ...columns.map((name, index) => cell("th", index, [name.replace(">", "")])));
  const body = rows.map((row) => element("tr", "", ...row.map((content, index) => cell("td", index, content))));
  return element("table", "", element("thead", "", head), element("tbody", "", ...body));
}

/**
 * @param {string} key
 * @param {Backend} backend
 */
function state(key, { health, cause, drain, flows }) {
  const parts = [drain ? element("span", "warning", `draining, and ${health}`) : element("span", health, health)];
  if (cause) parts.push(element("span", "dim", cause));
  if (drain) {
    const byFlows = 1 - flows / (drainPeaks.get(key) || 1);
    const byTime = drain.left === null ? 0 : drain.seconds / (drain.seconds + drain.left || 1);
    const end = drain.left === null ? "" : `; they end in ${span(drain.left)}`;
    const text = flows ? `after ${span(drain.seconds)}, ${flows} flows left${end}` : "no flows left";
    parts.push(element("span", "", text), bar(Math.max(byFlows, byTime), "Progress of the drain"));
  }
  return parts;
}

/**
 * @param {Service} service
 * @param {string} query
 */
function backends(service, query) {
  const picked = service.backends.filter((it) => query && backendMatches(it, query));
  const all = picked.length ? picked : [...service.backends];
  if (all.length > BACKENDS_SHOWN) all.sort((a, b) => Number(!a.cause && !a.drain) - Number(!b.cause && !b.drain));
  const rows = all.slice(0, BACKENDS_SHOWN).map((backend) => {
    const [key, share] = [`${service.name} ${backend.address}`, backend.slots / SLOTS];
    return [
      backend.name ? [element("span", "", backend.name), element("span", "dim", backend.address)] : [backend.address],
      state(key, backend),
      [`${(100 * share).toFixed(1)}%`, bar(share, "Share of the table")],
      [short(backend.flows)],
      [short(rates.get(`${key} 0`))],
    ];
  });
  const parts = [rows.length ? table(["Backend", "State", "Share", ">Flows", ">Packets/s"], rows) : element("p", "dim", "No backends")];
  const hidden = service.backends.length - rows.length;
  if (hidden) parts.push(element("p", "dim", picked.length ? `${hidden} more are not shown` : `${hidden} more; search for a name or an address`));
  const drops = Object.entries(service.drops).map(([reason, count]) => `${reason} ${short(count)}`);
  if (drops.length) parts.push(element("p", "dim", `Drops: ${drops.join(", ")}`));
  return parts;
}

/** @type {(backend: Backend, query: string) => boolean} */
const backendMatches = (backend, query) => `${backend.address} ${backend.name ?? ""} ${backend.health} ${backend.drain ? "draining" : ""}`.toLowerCase().includes(query);

/** @type {(service: Service, query: string) => boolean} */
const matches = (service, query) =>
  `${service.name} ${service.vips.join(" ")}`.toLowerCase().includes(query) || service.backends.some((it) => backendMatches(it, query));

/**
 * @param {Service} service
 * @param {string} query
 * @param {boolean} isOpenAtFirst
 */
function card(service, query, isOpenAtFirst) {
  let details = cards.get(service.name);
  if (!details) {
    details = /** @type {HTMLDetailsElement} */ (element("details", "", element("summary", ""), element("div", "")));
    details.open = isOpenAtFirst;
    details.addEventListener("toggle", drawServices);
    cards.set(service.name, details);
  }
  const [key, { trouble }] = [`service ${service.name}`, service];
  const draining = service.backends.filter((it) => it.drain).length;
  const taking = `${service.backends.filter((it) => it.slots).length} of ${service.backends.length} backends take flows`;
  details.children[0].replaceChildren(
    element("span", "", element("b", "", service.name), element("span", "dim", `${service.vips.join(", ")} · ${service.mode}`)),
    element("span", "", element("b", trouble?.level ?? "ok", trouble?.text ?? "serving"), element("span", "dim", draining ? `${taking}, ${draining} draining` : taking)),
    element("span", "number", `${short(latest(key))} pkt/s`),
    graph(key),
  );
  details.children[1].replaceChildren(...(details.open ? backends(service, query) : []));
  return details;
}

function drawServices() {
  if (!overview) return;
  const query = search.value.trim().toLowerCase();
  /** @param {Service} service */
  const rank = (service) => (service.trouble ? Number(service.trouble.level === "warning") : service.backends.some((it) => it.drain) ? 2 : 3);
  const found = overview.services.filter((it) => matches(it, query)).sort((a, b) => rank(a) - rank(b));
  const shown = found.slice(0, limit).map((service, index) => card(service, query, found.length <= FEW || (index < FEW && rank(service) < 3)));
  const [list, focused] = [byId("services"), document.activeElement];
  if (shown.length !== list.children.length || shown.some((it, index) => it !== list.children[index])) {
    list.replaceChildren(...shown);
    if (focused instanceof HTMLElement) focused.focus({ preventScroll: true });
  }
  for (const [name, details] of cards) if (!details.isConnected) cards.delete(name);
  const none = query ? "No service matches." : "There are no services.";
  setText("shown", found.length ? `${shown.length} of ${found.length} shown, any in trouble first.` : none);
  byId("more").hidden = found.length <= limit;
}

function drawVerdict() {
  const age = Date.now() - receivedAt;
  const level = age > STALE_MS ? "stale" : overview && (overview.troubles[0]?.level ?? "ok");
  if (!level) return;
  const stale = overview ? `Stale: the daemon has not answered since ${new Date(receivedAt).toLocaleTimeString()}` : "The daemon does not answer";
  const summary = { ok: "All is well", warning: "Needs a look", failure: "Traffic is being lost", stale }[level];
  byId("verdict").className = level;
  setText("summary", summary);
  document.title = `${summary} · lb ${overview?.host ?? ""}`;
  const troubles = level === "stale" ? ["What follows is old. This page cannot tell whether traffic still flows; run lb status on the node."] : (overview?.troubles ?? []).map((it) => it.text);
  byId("troubles").replaceChildren(...troubles.map((text) => element("li", "", text)));
}

/** @param {Happening} event */
function eventLine({ time, service, backend, text }) {
  const subject = [service, backend].filter(Boolean).join(", ");
  return element("li", "", element("time", "", `${time.slice(0, 19).replace("T", " ")} UTC`), element("b", "", subject && `${subject}: `), text);
}

/** @param {Overview} shown */
function draw({ host, version, drops, peers, events }) {
  setText("host", host);
  setText("version", `version ${version}`);
  /** @param {string} name */
  const tile = (name) => element("div", "tile", element("span", "dim", name), element("b", "", short(latest(name))), graph(name));
  byId("rates").replaceChildren(...["Packets/s", "Bits/s", "New flows/s", "Live flows", "Drops/s"].map(tile));
  drawServices();
  const dropRows = Object.entries(drops).map(([reason, count]) => [[reason], [short(rates.get(reason))], [short(count)]]);
  byId("drops").replaceChildren(dropRows.length ? table(["Reason", ">Per second", ">Total"], dropRows) : element("p", "dim", "None"));
  const peerRows = peers.map(({ address, state, lag }) => [[address], [state], [lag === null ? "–" : `${Math.round(lag * 1000)} ms`]]);
  byId("peers").replaceChildren(peerRows.length ? table(["Peer", "State", ">Lag"], peerRows) : element("p", "dim", "None"));
  byId("events").replaceChildren(...events.map(eventLine));
}

async function poll() {
  try {
    const response = await fetch("overview.json", { signal: AbortSignal.timeout(2 * STALE_MS) });
    /** @type {Overview} */
    const next = await response.json();
    if (next.time !== overview?.time) measure(next);
    [overview, receivedAt] = [next, Date.now()];
    draw(next);
  } catch {
    // The verdict turns stale by itself.
  }
  drawVerdict();
  setTimeout(poll, POLL_MS);
}

search.addEventListener("input", () => {
  limit = PAGE;
  // So that the few that a search finds are open.
  cards.clear();
  drawServices();
});
byId("more").addEventListener("click", () => {
  const first = limit;
  limit += PAGE;
  drawServices();
  byId("services").children[first]?.querySelector("summary")?.focus();
});
document.addEventListener("keydown", (event) => {
  if (event.key === "/" && document.activeElement !== search) {
    event.preventDefault();
    search.focus();
  }
});
setInterval(drawVerdict, 1000);
poll();

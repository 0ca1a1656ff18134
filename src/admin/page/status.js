// Asks the node for its status every second, and draws it.

import { hasMap, map, path } from "./map.js";
import { health, mesh, peerName, troubleFirst } from "./mesh.js";
import { bytes, count, duration, html, micros, plural, shortId, svg, table, update } from "./render.js";

const POLL_MS = 1000;
const TIMEOUT_MS = 8000;
const HISTORY = 60;
const EXPIRY_WARNING_DAYS = 30;
const PRIVATE_PREFIX = "#!$TopicNeedVerify_";
const FISCO_LACKS = "A FISCO link carries AMOP only. It has no priorities and no resend, " +
  "and private topics are verified per node, not per subscriber.";

const part = (id) => document.getElementById(id);
const sum = (items, of) => items.reduce((total, item) => total + of(item), 0);
const faint = (...text) => html("span.faint", {}, text);
const below = (...text) => html("small", {}, text);
const heading = (title, note) => html("h2", {}, title, note != null && faint(note));
const someOf = (rows, total) => (rows.length < total ? `first ${count(rows.length)} of ${count(total)}` : count(total));
const orDash = (value, format) => (value ? format(value) : faint("–"));
const named = (name, id, otherwise) =>
  id ? [name && html("bdi", {}, `${name} `), html("code.faint", { title: id }, shortId(id))] : faint(otherwise);
const usersText = (text) => html("code", {}, html("bdi", {}, text));
const daysUntil = (unixSeconds) => (unixSeconds - Date.now() / 1000) / 86400;

let previous = null;
let history = [];

/** Turns counters into rates: for each peer in place, and for the whole node in `history`. */
function measure(status, now) {
  const sameRun = previous?.node_id === status.node_id && previous.uptime_seconds <= status.uptime_seconds;
  const before = sameRun ? previous : null;
  const rate = (value, old) => (old == null ? 0 : (Math.max(value - old, 0) * 1000) / (now - before.at));
  const oldPeers = new Map(before?.peers.map((peer) => [peer.node_id, peer]));
  for (const peer of status.peers) {
    peer.sendRate = rate(peer.bytes_sent, oldPeers.get(peer.node_id)?.bytes_sent);
    peer.receiveRate = rate(peer.bytes_received, oldPeers.get(peer.node_id)?.bytes_received);
  }
  history = !before ? [] : history.slice(1 - HISTORY).concat({
    taken: rate(status.unicasts + status.multicasts, before.unicasts + before.multicasts),
    delivered: rate(status.deliveries, before.deliveries),
    sent: sum(status.peers, (peer) => peer.sendRate),
    received: sum(status.peers, (peer) => peer.receiveRate),
  });
  previous = { ...status, at: now };
}

function rateCard(title, key, format, total) {
  const values = history.map((sample) => sample[key]);
  const peak = Math.max(...values, 1);
  const right = Math.max(values.length - 1, 1);
  const points = values.map((value, index) => `${index},${39 - (36 * value) / peak}`).join(" ");
  return html(`section.card.rate.${key}`, {},
    heading(title),
    html("p.figure", {}, values.length ? format(values.at(-1)) : "–", faint("/s")),
    below(total),
    svg("svg", { viewBox: `0 0 ${right} 40`, preserveAspectRatio: "none", "aria-hidden": true },
      values.length > 1 && svg("polygon", { points: `0,40 ${points} ${right},40` }),
      svg("polyline", { points })));
}

function rates(status) {
  const linkTotal = (key) => `${bytes(sum(status.peers, (peer) => peer[key]))} in all`;
  return [
    rateCard("From clients", "taken", count, `${plural(status.unicasts, "unicast")}, ${plural(status.multicasts, "multicast")}`),
    rateCard("To subscribers", "delivered", count, `${count(status.deliveries)} in all, ${plural(status.pending_requests, "request")} open`),
    rateCard("Sent to peers", "sent", bytes, linkTotal("bytes_sent")),
    rateCard("Received from peers", "received", bytes, linkTotal("bytes_received")),
  ];
}

/** The total over a peer's channels, and under it each channel that holds something. */
function depth(peer, key) {
  const busy = peer.channels.filter((channel) => channel[key]);
  return [orDash(sum(busy, (channel) => channel[key]), bytes), busy.map((channel) => below(`${channel.name} ${bytes(channel[key])}`))];
}

function peers(status) {
  const { peers } = status;
  const where = (peer) => (peer.relays?.length ? ["via ", html("bdi", {}, path(status, peer).join(" › "))] : peer.address);
  const traffic = (rate, total) => orDash(total, () => [`${bytes(rate)}/s`, below(bytes(total))]);
  const dialect = (peer) => peer.dialect &&
    below(peer.dialect === "fisco" ? html("abbr", { title: FISCO_LACKS }, "FISCO") : peer.dialect, peer.outbound ? ", dialled" : ", accepted");
  return [
    heading("Peers", count(peers.length)),
    table(troubleFirst(peers), "No peers. List other nodes under [p2p] in the config, and send SIGHUP.", [
      ["Node", (peer) => [named(peer.name, peer.node_id, "not reached yet"), below(where(peer))]],
      ["Link", (peer) => [html(`span.state.${health(peer).tone}`, {}, health(peer).label), dialect(peer)]],
      ["Round trip", (peer) => orDash(peer.state === "up" && peer.rtt_micros, micros), "number"],
      ["Sent", (peer) => traffic(peer.sendRate, peer.bytes_sent), "number"],
      ["Received", (peer) => traffic(peer.receiveRate, peer.bytes_received), "number"],
      ["Queued", (peer) => depth(peer, "queued_bytes"), "number"],
      ["Kept for resend", (peer) => depth(peer, "resend_bytes"), "number"],
      ["Reconnects", (peer) => orDash(peer.reconnects, count), "number"],
      ["Last close", (peer) => peer.last_close ?? faint("–"), "prose"],
    ]),
    peers.some((peer) => peer.dialect === "fisco") && html("p.note", {}, FISCO_LACKS),
  ];
}

function access({ name, verification }) {
  if (!verification) return name.startsWith(PRIVATE_PREFIX) ? "private" : faint("public");
  const verdicts = Object.entries({ passed: "good", checking: "warn", failed: "bad" }).filter(([verdict]) => verification[verdict]);
  return verdicts.length ? verdicts.map(([verdict, tone]) => html(`span.tag.${tone}`, {}, `${count(verification[verdict])} ${verdict}`)) : "private";
}

const topics = (status) => [
  heading("Topics", someOf(status.topics, status.topic_count)),
  table(status.topics, "Nobody subscribes to anything yet.", [
    ["Name", (topic) => usersText(topic.name), "prose"],
    ["Access", access],
    ["Subscribers here", (topic) => orDash(topic.local_subscribers, count), "number"],
    ["Elsewhere", (topic) => orDash(topic.remote_subscribers, count), "number"],
  ]),
];

const age = (unixSeconds) => `${duration(Math.max(-daysUntil(unixSeconds) * 86400, 0))} old`;

const store = ({ store }) => store && [
  heading("Store", `${bytes(store.size)} of ${bytes(store.max_size)}, ${plural(store.messages, "message")}`),
  table(store.topics, "No message is stored.", [
    [`Durable topics (${someOf(store.topics, store.topic_count)})`, (topic) => usersText(topic.name), "prose"],
    ["Messages", (topic) => count(topic.messages), "number"],
    ["Size", (topic) => bytes(topic.bytes), "number"],
    ["Oldest", (topic) => age(topic.oldest), "number"],
  ]),
  table(store.subscriptions, "No durable subscription reads it.", [
    [`Subscriptions (${someOf(store.subscriptions, store.subscription_count)})`, (row) => usersText(row.name), "prose"],
    ["Topic", (row) => usersText(row.topic), "prose"],
    ["Node", (row) => [named(row.node, row.node_id), below("client ", html("bdi", {}, row.client))]],
    ["Connections", (row) => (row.connections ? count(row.connections) : html("span.state.warn", {}, "away")), "number"],
    ["Backlog", (row) => orDash(row.backlog, () => [count(row.backlog), below(bytes(row.backlog_bytes))]), "number"],
  ]),
];

const clients = (status) => [
  heading("Clients", someOf(status.clients, status.client_count)),
  table(status.clients, "No client is connected.", [
    ["Name", (client) => [
      named(client.certificate_name, client.key_id, "no certificate"),
      below(`number ${client.id}`, client.name && [", calls itself ", html("bdi", {}, client.name)]),
    ], "prose"],
    ["Port", (client) => client.port],
    ["From", (client) => client.address],
    ["Topics", (client) => orDash(client.topics, count), "number"],
    ["Queued", (client) => orDash(client.queued_bytes, bytes), "number"],
  ]),
];

function listeners(status) {
  const expiry = ([name]) => {
    const at = status.certificate_expiry[name];
    if (at == null) return faint("no TLS");
    const days = daysUntil(at);
    return [`${new Date(at * 1000).toISOString().split("T")[0]} `, faint(days < 0 ? "expired" : `in ${plural(Math.floor(days), "day")}`)];
  };
  return [
    heading("Listeners"),
    table(Object.entries(status.listeners), "None.", [
      ["Port", ([name]) => name],
      ["Address", ([, address]) => address],
      ["Certificate expires", expiry],
    ]),
  ];
}

function trouble(status) {
  const kinds = { Undelivered: status.undelivered, "Error to a client": status.failures, "Denied by a rule": status.denials, "Actor restart": status.restarts, "Connection closed": status.closes };
  const rows = Object.entries(kinds).flatMap(([kind, causes]) => Object.entries(causes).map(([cause, times]) => ({ kind, cause, times })));
  return [
    heading("Since the start"),
    table(rows.filter((row) => row.times), "Nothing was undelivered, refused, closed or restarted.", [
      ["Event", (row) => row.kind],
      ["Cause", (row) => row.cause, "prose"],
      ["Times", (row) => count(row.times), "number"],
    ]),
  ];
}

/** One line for each state that links should not be in. It names the first few. */
function linkAlerts({ peers }) {
  const MAX_NAMED = 8;
  const states = [["down", "bad", "Down"], ["waiting", "warn", "Waiting, with messages kept for their return"]];
  return states.map(([state, tone, title]) => {
    const names = troubleFirst(peers).filter((peer) => peer.state === state).map(peerName);
    const more = names.length > MAX_NAMED ? ` and ${count(names.length - MAX_NAMED)} more` : "";
    return names.length > 0 && html(`p.alert.${tone}`, {}, `${title}: `, html("bdi", {}, names.slice(0, MAX_NAMED).join(", ")), more);
  });
}

const expiryAlerts = (status) =>
  Object.entries(status.certificate_expiry).map(([name, at]) => {
    const days = daysUntil(at);
    const when = days < 0 ? "has expired" : `expires in ${duration(days * 86400)}`;
    return days < EXPIRY_WARNING_DAYS && html(`p.alert.${days < 0 ? "bad" : "warn"}`, {}, `The ${name} certificate ${when}. Renew it and send SIGHUP.`);
  });

const storeAlerts = ({ store }) => store && [
  store.failure && html("p.alert.bad", {}, "The store has failed: ", html("bdi", {}, store.failure)),
  store.damage.filter((text) => text !== store.failure).map((text) => html("p.alert.bad", {}, html("bdi", {}, text))),
  store.warning && html("p.alert.warn", {}, "The store is filling: ", html("bdi", {}, store.warning)),
];

const missing = (mesh) => mesh?.unlinked.filter((node) => !node.barred) ?? [];

const unlinkedAlerts = ({ mesh }) => missing(mesh).slice(0, 4).map(({ name, peer_of, cause }) =>
  html("p.alert.warn", {}, "No link to ", html("bdi", {}, name), ", a peer of ", html("bdi", {}, peer_of), ". ", html("bdi", {}, cause)));

const alerts = (status) => [linkAlerts(status), unlinkedAlerts(status), storeAlerts(status), expiryAlerts(status)];

function verdict({ draining, peers, mesh }) {
  if (draining) return ["warn", "Draining"];
  if (!peers.length) return ["good", "Running alone"];
  const up = peers.filter((peer) => peer.state === "up").length;
  const healthy = !missing(mesh).length && peers.every((peer) => health(peer).tone === "good");
  return [healthy ? "good" : up ? "warn" : "bad", `${count(up)} of ${plural(peers.length, "link")} up`];
}

const showVerdict = (tone, text) => update(part("verdict"), html(`span.state.tag.${tone}`, {}, text));

function draw(status) {
  document.title = `${status.name} · amesh`;
  update(part("identity"), html("strong", {}, html("bdi", {}, status.name)), html("code", { title: "This node's ID" }, status.node_id), faint(`v${status.version} · up ${duration(status.uptime_seconds)}`));
  showVerdict(...verdict(status));
  for (const [id, view] of Object.entries({ alerts, mesh, rates, map, peers, store, topics, clients, listeners, trouble })) {
    update(part(id), view(status));
  }
  part("map").hidden = !hasMap(status);
  part("store").hidden = !status.store;
  document.querySelector("main").hidden = false;
}

async function fetchStatus() {
  const response = await fetch("status", { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Error((await response.text()).trim());
  return response.json();
}

async function poll() {
  try {
    const status = await fetchStatus();
    measure(status, performance.now());
    draw(status);
    document.body.classList.remove("stale");
  } catch (error) {
    showVerdict("bad", "No answer");
    const age = previous ? ` What is shown is ${duration((performance.now() - previous.at) / 1000)} old.` : "";
    update(part("alerts"), html("p.alert.bad", {}, `Cannot read the node's status (${error.message}).${age}`));
    document.body.classList.add("stale");
  }
  setTimeout(poll, POLL_MS);
}

poll();

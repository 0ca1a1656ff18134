// The picture: this node in the middle, and a spoke to each peer in the colour of its health.

import { bytes, html, micros, plural, shortId, svg } from "./render.js";

/** No more peers than this are drawn, those in trouble first. The table has them all. */
const MAX_DRAWN = 36;
/** With more than this, the peers stand in two columns, where each has a line for its label. */
const MAX_IN_A_RING = 8;
const RADIUS = { x: 205, y: 98 };

/** How a link is doing: a class for its colour, and a word or two. */
export function health(peer) {
  if (peer.state === "waiting") return { tone: "warn", label: "waiting" };
  if (peer.state !== "up") return { tone: "bad", label: peer.state };
  if (peer.slow) return { tone: "warn", label: "up, slow" };
  if (peer.heartbeat_misses) return { tone: "warn", label: `up, ${plural(peer.heartbeat_misses, "ping")} missed` };
  return { tone: "good", label: "up" };
}

export const peerName = (peer) => peer.name ?? (peer.node_id ? shortId(peer.node_id) : peer.address);

/** Down, then waiting, then up with some doubt, then the rest; each by name. */
export function troubleFirst(peers) {
  const rank = (peer) => ({ down: 0, waiting: 1 })[peer.state] ?? (health(peer).tone === "good" ? 3 : 2);
  return peers.toSorted((a, b) => rank(a) - rank(b) || peerName(a).localeCompare(peerName(b), "en", { numeric: true }));
}

const cut = (text, most) => ([...text].length > most ? `${[...text].slice(0, most - 1).join("")}…` : text);

/** A link that carries more than heartbeats shows moving dots, one lane each way. */
function lane(bytesPerSecond, length, direction) {
  if (bytesPerSecond < 256) return null;
  const y = direction === "out" ? -5 : 5;
  return svg(`line.flow.${direction}`, { x1: 0, y1: y, x2: length, y2: y });
}

function position(index, count) {
  if (count <= MAX_IN_A_RING) {
    // The picture is wide: keep it symmetric, and put the spokes where there is room.
    const turn = count <= 2 ? index / 2 : (index + 0.5) / count - 0.25;
    return [RADIUS.x * Math.cos(turn * 2 * Math.PI), RADIUS.y * Math.sin(turn * 2 * Math.PI)];
  }
  const height = (2 * Math.floor(index / 2)) / (Math.ceil(count / 2) - 1) - 1;
  return [(index % 2 ? 1 : -1) * (125 - 35 * height ** 2), 130 * height];
}

function caption(peer, [x, y], inRing) {
  const { tone, label } = health(peer);
  if (!inRing) {
    const state = tone === "good" ? "" : ` ${peer.state}`;
    const beside = { x: x + 12 * Math.sign(x), y: y + 4, "text-anchor": x < 0 ? "end" : "start" };
    return svg("text.name", beside, cut(peerName(peer), 20 - state.length), svg("tspan.trouble", {}, state));
  }
  const detail = tone === "good" && peer.rtt_micros != null ? micros(peer.rtt_micros) : label;
  const top = y < -1 ? y - 36 : y + 30;
  return [
    svg("text.name", { x, y: top }, cut(peerName(peer), 22)),
    svg("text.detail", { x, y: top + 14 }, peer.dialect === "fisco" ? `FISCO · ${detail}` : peer.relays?.length ? `relayed · ${detail}` : detail),
  ];
}

function spoke(peer, index, peers) {
  const [x, y] = position(index, peers.length);
  const length = Math.hypot(x, y);
  const { tone, label } = health(peer);
  const inRing = peers.length <= MAX_IN_A_RING;
  const size = inRing ? 12 : 5;
  const shape = peer.dialect === "fisco"
    ? svg("rect.peer", { x: x - size, y: y - size, width: 2 * size, height: 2 * size, rx: size / 3 })
    : svg("circle.peer", { cx: x, cy: y, r: size });
  return svg(`g.${tone}.${peer.state}`, {},
    svg("title", {}, `${peerName(peer)} at ${peer.address}: ${label}, ${bytes(peer.sendRate)}/s out, ${bytes(peer.receiveRate)}/s in`),
    svg("g", { transform: `rotate(${(Math.atan2(y, x) * 180) / Math.PI})` },
      svg(peer.relays?.length ? "line.link.relayed" : "line.link", { x1: 0, y1: 0, x2: length, y2: 0 }),
      inRing && [lane(peer.sendRate, length, "out"), lane(peer.receiveRate, length, "in")]),
    shape,
    caption(peer, [x, y], inRing));
}

export function mesh(status) {
  const key = (tone, label) => html(`span.state.${tone}`, {}, label);
  return [
    html("h2", {}, "Links", status.peers.length > MAX_DRAWN && html("span.faint", {}, `first ${MAX_DRAWN} of ${status.peers.length}`),
      html("span.legend", {}, key("good", "up"), key("warn", "waiting or slow"), key("bad", "down"))),
    svg("svg", { viewBox: "-280 -146 560 292", role: "img", "aria-label": "This node and its links" },
      svg("g", {}, troubleFirst(status.peers).slice(0, MAX_DRAWN).map(spoke)),
      svg("circle.halo", { r: 42 }),
      svg("circle.self", { r: 35 }),
      svg("text.self-name", { y: 0 }, cut(status.name, 9)),
      svg("text.self-detail", { y: 13 }, "this node")),
  ];
}

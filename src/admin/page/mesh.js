// The picture: this node in the middle, and a spoke to each peer in the colour of its health.

import { bytes, html, micros, plural, shortId, svg } from "./render.js";

/** With more peers than this, labels would overlap. Tooltips and the table remain. */
const MAX_LABELLED = 10;
const RADIUS = { x: 205, y: 98 };

/** How a link is doing: a class for its colour, and a word or two. */
export function health(peer) {
  if (peer.state === "waiting") return { tone: "warn", label: "waiting" };
  if (peer.state !== "up") return { tone: "bad", label: peer.state };
  if (peer.slow) return { tone: "warn", label: "slow" };
  if (peer.heartbeat_misses) return { tone: "warn", label: `${plural(peer.heartbeat_misses, "ping")} missed` };
  return { tone: "good", label: "up" };
}

/** A link that carries more than heartbeats shows moving dots, one lane each way. */
function lane(bytesPerSecond, length, direction) {
  if (bytesPerSecond < 256) return null;
  const y = direction === "out" ? -5 : 5;
  return svg(`line.flow.${direction}`, { x1: 0, y1: y, x2: length, y2: y });
}

function spoke(peer, index, peers) {
  // The picture is wide: keep it symmetric, and put the spokes where there is room.
  const turn = peers.length <= 2 ? index / 2 : (index + 0.5) / peers.length - 0.25;
  const [x, y] = [RADIUS.x * Math.cos(turn * 2 * Math.PI), RADIUS.y * Math.sin(turn * 2 * Math.PI)];
  const length = Math.hypot(x, y);
  const { tone, label } = health(peer);
  const labelled = peers.length <= MAX_LABELLED;
  const name = peer.node_id ? shortId(peer.node_id) : peer.address;
  const detail = tone === "good" && peer.rtt_micros != null ? micros(peer.rtt_micros) : label;
  const top = y < -1 ? y - 36 : y + 30;
  const size = labelled ? 12 : 5;
  const shape = peer.dialect === "fisco"
    ? svg("rect.peer", { x: x - size, y: y - size, width: 2 * size, height: 2 * size, rx: size / 3 })
    : svg("circle.peer", { cx: x, cy: y, r: size });
  return svg(`g.${tone}.${peer.state}`, {},
    svg("title", {}, `${name} at ${peer.address}: ${label}, ${bytes(peer.sendRate)}/s out, ${bytes(peer.receiveRate)}/s in`),
    svg("g", { transform: `rotate(${(Math.atan2(y, x) * 180) / Math.PI})` },
      svg("line.link", { x1: 0, y1: 0, x2: length, y2: 0 }),
      labelled && [lane(peer.sendRate, length, "out"), lane(peer.receiveRate, length, "in")]),
    shape,
    labelled && [
      svg("text.name", { x, y: top }, name.length > 22 ? `${name.slice(0, 21)}…` : name),
      svg("text.detail", { x, y: top + 14 }, peer.dialect === "fisco" ? `FISCO · ${detail}` : detail),
    ]);
}

export function mesh(status) {
  const key = (tone, label) => html(`span.state.${tone}`, {}, label);
  return [
    html("h2", {}, "Links", html("span.legend", {}, key("good", "up"), key("warn", "in doubt"), key("bad", "down"))),
    svg("svg", { viewBox: "-280 -146 560 292", role: "img", "aria-label": "This node and its links" },
      svg("g", {}, status.peers.map(spoke)),
      svg("circle.halo", { r: 42 }),
      svg("circle.self", { r: 35 }),
      svg("text.self-name", { y: 0 }, shortId(status.node_id)),
      svg("text.self-detail", { y: 13 }, "this node")),
  ];
}

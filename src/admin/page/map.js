// The whole mesh: a column for each number of links from this node, and a line for each direct link.

import { health } from "./mesh.js";
import { bytes, count, html, plural, shortId, svg } from "./render.js";

/** No more nodes than this are drawn in a column: relays first, then those in trouble. */
const MAX_ROWS = 24;
/** A peer can tell of a chain of any length. */
const MAX_COLUMNS = 7;
const WIDTH = 1200;
const ROW = 34;

/** The names of a peer's relays, nearest first. */
export const path = (status, peer) =>
  (peer.relays ?? []).map((id) => status.mesh.nodes.find((node) => node.node_id === id)?.name ?? shortId(id));

/** Whether there is more to see than this node's own direct links. */
export const hasMap = ({ mesh, peers }) => !!mesh && (!!mesh.relay || mesh.unlinked.length > 0 || peers.some((peer) => peer.relays?.length));

function describe(status) {
  const peers = new Map(status.peers.map((peer) => [peer.node_id, peer]));
  const nodes = status.mesh.nodes.map((node, place) => {
    const peer = peers.get(node.node_id);
    const via = peer?.state === "up" ? path(status, peer) : [];
    const link = peer?.state !== "up" ? "no link" : via.length ? `via ${via.join(" › ")}` : "direct";
    const tone = !place ? "own" : peer ? health(peer).tone : "bad";
    return { ...node, peer, tone, link: place ? link : "this node", neighbours: new Set(), children: [] };
  });
  for (const node of nodes) {
    // Of its own links, this node knows best.
    for (const other of node.links.filter((place) => place > 0).map((place) => nodes[place])) {
      node.neighbours.add(other);
      other.neighbours.add(node);
    }
  }
  return nodes;
}

function columns(nodes) {
  const rank = (node) => (node.relay ? 0 : node.tone === "good" ? 2 : 1);
  const order = (a, b) => rank(a) - rank(b) || a.name.localeCompare(b.name, "en", { numeric: true });
  const seen = new Set([nodes[0]]);
  const all = [[nodes[0]]];
  for (const column of all) {
    const next = [...new Set(column.flatMap((node) => [...node.neighbours]))].filter((node) => !seen.has(node));
    if (!next.length || all.length === MAX_COLUMNS) break;
    next.forEach((node) => seen.add(node));
    all.push(next.sort(order).slice(0, MAX_ROWS));
    for (const node of all.at(-1)) {
      // It hangs on its last relay, so that its path follows the tree.
      const parents = column.filter((it) => it.neighbours.has(node));
      (parents.find((it) => it.node_id === node.peer?.relays?.at(-1)) ?? parents[0]).children.push(node);
    }
  }
  return all;
}

/** Each leaf has a row to itself, which keeps its label clear. Returns the next free row. */
function place(node, x, gap, row) {
  const end = node.children.reduce((next, child) => place(child, x + gap, gap, next), row);
  const next = Math.max(end, row + (node.children.length ? 2 : 1));
  Object.assign(node, { x, y: 20 + ((row + next) / 2) * ROW });
  return next;
}

/** A link within one column bends, so that it does not run through the nodes between. */
function curve(a, b) {
  const bend = a.x === b.x ? 16 + Math.abs(a.y - b.y) / 6 : 0;
  return `M${a.x},${a.y} Q${(a.x + b.x) / 2 - bend},${(a.y + b.y) / 2} ${b.x},${b.y}`;
}

function marker({ x, y, name, relay, tone, link, children }) {
  const halo = { stroke: "var(--card)", "stroke-width": 4, "paint-order": "stroke" };
  const text = { ...halo, ...(children.length ? { x: x + 8, y: y - 28, "text-anchor": "end" } : { x: x + 14, y: y - 1, "text-anchor": "start" }) };
  return svg(`g.${tone}.${link === "no link" ? "down" : "up"}`, {},
    svg("title", {}, `${name}${relay ? ", a relay" : ""}: ${link}`),
    relay ? svg("path.peer", { d: `M${x},${y - 9} l9,9 l-9,9 l-9,-9 z` }) : svg("circle.peer", { cx: x, cy: y, r: 6 }),
    svg("text.name", text, name.slice(0, 28)),
    svg("text.detail", { ...text, y: text.y + 12 }, link.slice(0, 48)));
}

export function map(status) {
  if (!hasMap(status)) return null;
  const nodes = describe(status);
  const grid = columns(nodes);
  const height = place(nodes[0], 150, (WIDTH - 440) / Math.max(grid.length - 1, 1), 0) * ROW + 30;
  const drawn = grid.flat();
  const byId = new Map(drawn.map((node) => [node.node_id, node]));
  const links = drawn.flatMap((a) => [...a.neighbours].filter((b) => b.x != null && a.node_id < b.node_id).map((b) => curve(a, b)));
  const steps = drawn.filter((node) => node.peer?.state === "up" && node.peer.relays?.length).flatMap((node) => {
    const route = [nodes[0], ...node.peer.relays.map((id) => byId.get(id)), node];
    return route.slice(1).map((to, index) => to && route[index] && curve(route[index], to)).filter(Boolean);
  });
  const { relay } = status.mesh;
  return [
    html("h2", {}, "Mesh",
      html("span.faint", {}, drawn.length < nodes.length ? `${count(drawn.length)} of ${plural(nodes.length, "node")}` : plural(nodes.length, "node")),
      html("span.legend", {}, "◆ relay", html("span", {}, "─ direct link"), html("span.route-key", {}, "┅ path of a relayed link"))),
    svg("svg", { viewBox: `0 0 ${WIDTH} ${height}`, role: "img", "aria-label": "The whole mesh" },
      svg("path.direct", { d: links.join(" ") }),
      svg("path.route", { d: [...new Set(steps)].join(" ") }),
      drawn.map(marker)),
    relay && html("p.note", {}, `This node relays ${plural(relay.tunnels, "tunnel")} of ${count(relay.max_tunnels)} at most. ` +
      `It has passed on ${bytes(relay.bytes)} and refused ${plural(relay.refused, "tunnel")}.`),
  ];
}

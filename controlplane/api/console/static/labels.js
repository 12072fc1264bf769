// Names on the picture, wherever there is room for them.

import { svg } from "./dom.js";
import { isKnown, percent } from "./format.js";

const LETTER_WIDTH = 6.6;
const LINE_HEIGHT = 13;
const MOST_NODES_NAMED = 80;
const MOST_SITES_NAMED = 40;

const shortened = (text, letters) => (text.length > letters ? `${text.slice(0, letters - 1)}…` : text);

function caption(node, colours) {
  if (!node.on) return node.tags.at(-1)[0];
  const price = colours.metric !== "used" && isKnown(node[colours.metric]);
  return price ? `${colours.write(node[colours.metric])} · ${percent(node.used)}` : percent(node.used);
}

function label(kind, x, top, anchor, lines) {
  return svg("text", { class: kind, "text-anchor": anchor },
    lines.map((line, index) => svg("tspan", { x, y: top + LINE_HEIGHT * index + 10 }, line)));
}

export function gridLabels(scene, nodes, colours) {
  if (!scene.cell) return [];
  const letters = Math.floor(scene.cell / LETTER_WIDTH) - 1;
  return nodes.map(({ node, x, y }) => {
    const lines = [shortened(node.id, letters), caption(node, colours)];
    return label("node-name", x, y + scene.labelDrop + 6, "middle", lines);
  });
}

/** Each name takes the first free side of its mark. `wanted` are the nodes worth naming. */
export function mapLabels(nodes, wanted, sites, colours, width, height) {
  const taken = [...nodes, ...sites.filter((site) => site.demand)]
    .map(({ x, y, r, dot = 0 }) => [x, y, Math.max(r, dot) * 0.85])
    .map(([x, y, r]) => [x - r, y - r, x + r, y + r]);
  taken.push([width - 48, 0, width, 116]); // The zoom buttons.
  const isFree = ([left, top, right, bottom]) =>
    left > 0 && top > 0 && right < width && bottom < height &&
    !taken.some((box) => left < box[2] && box[0] < right && top < box[3] && box[1] < bottom);

  function place(kind, x, y, r, lines) {
    const [across, down] = [LETTER_WIDTH * Math.max(...lines.map((l) => l.length)), LINE_HEIGHT * lines.length];
    for (const [anchor, at, left, top] of [
      ["start", x + r + 4, x + r + 4, y - down / 2],
      ["end", x - r - 4, x - r - 4 - across, y - down / 2],
      ["middle", x, x - across / 2, y + r + 2],
      ["middle", x, x - across / 2, y - r - 3 - down],
    ]) {
      const box = [left, top, left + across, top + down];
      if (isFree(box)) return taken.push(box) && label(kind, at, top, anchor, lines);
    }
    return null;
  }

  const named = wanted.length <= MOST_NODES_NAMED ? wanted.filter(({ inTray }) => !inTray) : [];
  const detailed = (node) => named.length <= 20 || (node.on && named.length <= 40);
  const nodeNames = named.toSorted((a, b) => b.r - a.r).map(({ node, x, y, r }) =>
    place("node-name", x, y, r, [shortened(node.id, 22), ...(detailed(node) ? [caption(node, colours)] : [])]));
  const unnamed = sites.filter((site) => (named.length ? !site.nodes.length : true));
  const notable = unnamed.filter((site) => site.demand || site.nodes.length);
  const siteNames = (notable.length <= MOST_SITES_NAMED ? notable : []).map((site) =>
    place("site-name", site.x, site.y, Math.max(site.r, site.dot), [shortened(site.id, 22)]));
  return [nodeNames, siteNames];
}

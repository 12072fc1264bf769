// Names on the picture, wherever there is room for them.

import { svg } from "./dom.js";
import { isKnown, percent } from "./format.js";

const LETTER_WIDTH = 6.6;
const LINE_HEIGHT = 13;
const MOST_NODES_NAMED = 80;
const MOST_NODES_CAPTIONED = 30;
const MOST_SITES_NAMED = 40;

const shortened = (text, letters) =>
  text.length > letters ? `${text.slice(0, letters - 1)}…` : text;
export const fittedTo = (text, pixels) => shortened(text, Math.floor(pixels / LETTER_WIDTH) - 1);

function caption(node, colours) {
  if (!node.on) return node.tags.at(-1)[0];
  const [price, used] = [node[colours.metric], percent(node.used)];
  if (colours.metric === "used") return used;
  if (isKnown(price)) return `${colours.write(price)} · ${used}`;
  return isKnown(node.spot_price) ? `spot only · ${used}` : used;
}

function label(kind, x, top, anchor, lines) {
  return svg(
    "text",
    { class: kind, "text-anchor": anchor },
    lines.map((line, index) => svg("tspan", { x, y: top + LINE_HEIGHT * index + 10 }, line)),
  );
}

export function gridLabels(scene, nodes, colours) {
  if (!scene.lines) return [];
  return nodes.map(({ node, x, y }) => {
    const lines = [fittedTo(node.id, scene.cell), caption(node, colours)].slice(0, scene.lines);
    return label("node-name", x, y + scene.labelDrop + 6, "middle", lines);
  });
}

/**
 * Each name takes the free side of its mark that covers the fewest `flowPoints`. `wanted` are the
 * nodes worth naming.
 */
export function mapLabels({ wanted, sites, flowPoints }, colours, width, height) {
  const taken = [...wanted, ...sites.filter((site) => site.demand)]
    .map(({ x, y, r, dot }) => (dot ? [dot.x, dot.y, dot.r] : [x, y, 0.85 * r]))
    .map(([x, y, r]) => [x - r, y - r, x + r, y + r]);
  taken.push([width - 48, 0, width, 116]); // The zoom buttons.
  const isFree = ([left, top, right, bottom]) =>
    left > 0 &&
    top > 0 &&
    right < width &&
    bottom < height &&
    !taken.some((box) => left < box[2] && box[0] < right && top < box[3] && box[1] < bottom);

  function place(kind, x, y, r, lines) {
    const [across, down] = [
      LETTER_WIDTH * Math.max(...lines.map((l) => l.length)),
      LINE_HEIGHT * lines.length,
    ];
    const sides = [
      ["start", x + r + 4, x + r + 4, y - down / 2],
      ["end", x - r - 4, x - r - 4 - across, y - down / 2],
      ["middle", x, x - across / 2, y + r + 2],
      ["middle", x, x - across / 2, y - r - 3 - down],
    ].map(([anchor, at, left, top]) => ({
      anchor,
      at,
      box: [left, top, left + across, top + down],
    }));
    const covers = ({ box }) =>
      flowPoints.filter(([u, v]) => u > box[0] && u < box[2] && v > box[1] - 3 && v < box[3] + 3)
        .length;
    const [best] = sides.filter(({ box }) => isFree(box)).sort((a, b) => covers(a) - covers(b));
    if (!best) return null;
    taken.push(best.box);
    return label(kind, best.at, best.box[1], best.anchor, lines);
  }

  const candidates = wanted.filter(({ inTray }) => !inTray);
  const notable = candidates.filter(({ node }) => node.on || node.alarm);
  const troubled = candidates.filter(({ node }) => node.alarm);
  const named =
    [candidates, notable, troubled].find((group) => group.length <= MOST_NODES_NAMED) ?? [];
  const nodeNames = named
    .toSorted((a, b) => b.r - a.r)
    .map(({ node, x, y, r }) => {
      const name = shortened(node.id, 22);
      if (!node.on && !node.alarm) return place("site-name", x, y, r, [name]);
      const inFull =
        notable.length <= MOST_NODES_CAPTIONED &&
        place("node-name", x, y, r, [name, caption(node, colours)]);
      return inFull || place("node-name", x, y, r, [name]);
    });
  const unnamed = sites.filter((site) => (site.nodes.length ? named !== candidates : site.demand));
  const siteNames = (unnamed.length <= MOST_SITES_NAMED ? unnamed : []).map((site) =>
    place("site-name", site.x, site.y, site.r || site.dot.r, [shortened(site.id, 22)]),
  );
  return [nodeNames, siteNames];
}

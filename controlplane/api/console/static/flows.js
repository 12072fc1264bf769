// The flows on the picture: from sites to nodes, or from buyers to the nodes that they hold.

import { svg } from "./dom.js";
import { greatest } from "./format.js";

const MOST_FLOWS_DRAWN = 400;
const INK = 1 / 45; // The length of all flows together, for each square pixel of the picture.
const MOST_FLOWS_AVOIDED = 60;

/** The largest flows as `shapes`, how many there are `inAll`, and `points` on them for names to avoid. */
export function flowsIn(scene, focus, inView, area) {
  const all = scene.buyers ? fromBuyers(scene, focus) : betweenSites(scene.sites, focus.legs);
  const near = all.filter(
    ({ curve }) =>
      all.length <= MOST_FLOWS_AVOIDED ||
      [curve[0], curve[3]].some(([x, y]) => inView({ x, y, r: 0 })),
  );
  let inkLeft = scene.buyers ? Infinity : INK * area;
  const shown = near
    .sort((a, b) => b.amount - a.amount)
    .slice(0, MOST_FLOWS_DRAWN)
    .filter(
      ({ curve: [start, , , end] }) =>
        (inkLeft -= Math.min(Math.sqrt(area), Math.hypot(end[0] - start[0], end[1] - start[1]))) >
        0,
    );
  const widest = scene.buyers ? 14 : near.length > 100 ? 2.5 : 6.5;
  const largest = greatest(shown.map(({ amount }) => amount));
  return {
    inAll: near.length,
    shapes: shown.map(({ curve: [start, ...rest], amount }) =>
      svg("path", {
        class: "flow",
        d: `M${start}C${rest}`,
        "stroke-width": Math.max(0.8, (widest * amount) / largest),
      }),
    ),
    points: shown.slice(0, MOST_FLOWS_AVOIDED).flatMap(({ curve }) => pointsOn(curve)),
  };
}

/** Each bends to one side of its direction, so that opposite flows do not cover each other. */
function betweenSites(sites, legs) {
  const flows = new Map();
  for (const [origin, target, , amount] of legs) {
    const [from, to] = [sites.get(origin), sites.get(target)];
    if (!from || !to) continue;
    const [dx, dy] = [to.x - from.x, to.y - from.y];
    const at = (part, bend) => [from.x + part * dx + bend * dy, from.y + part * dy - bend * dx];
    const key = `${origin}/${target}`;
    const curve = [at(0, 0), at(1 / 3, 0.1), at(2 / 3, 0.1), at(1, 0)];
    flows.set(key, { curve, amount: amount + (flows.get(key)?.amount ?? 0) });
  }
  return [...flows.values()];
}

function fromBuyers(scene, focus) {
  const placed = new Map(scene.nodes.map((each) => [each.node.id, each]));
  return scene.buyers.flatMap(({ service, x, y }) =>
    service.held
      .filter(([node]) => focus.joins(service.id, node))
      .map(([node, amount]) => {
        const to = placed.get(node);
        const middle = (y + to.y) / 2;
        return {
          curve: [
            [x, y],
            [x, middle],
            [to.x, middle],
            [to.x, to.y],
          ],
          amount,
        };
      }),
  );
}

function pointsOn(curve) {
  return Array.from({ length: 15 }, (_, step) => {
    const [t, u] = [(step + 1) / 16, (15 - step) / 16];
    const weights = [u ** 3, 3 * u * u * t, 3 * u * t * t, t ** 3];
    return [0, 1].map((axis) =>
      weights.reduce((sum, weight, index) => sum + weight * curve[index][axis], 0),
    );
  });
}

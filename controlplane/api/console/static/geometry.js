// Where on the screen each site and node goes.

import { greatest, least, sumOf } from "./format.js";

const NARROWEST_COLUMN = 64;
const LONGEST_NUDGE = 6; // Beyond the site's own radius.
const MOST_NUDGED = 2000;
const LARGEST_RADIUS = 17;
const LARGEST_CELL = 150;
const TRAY_STEP = 30;
const GOLDEN_ANGLE = Math.PI * (3 - Math.sqrt(5));

const bounded = (value, low, high) => Math.min(high, Math.max(low, value));

/** Mercator's projection, in degrees at the equator, with north up. */
function mercator([longitude, latitude]) {
  const radians = (bounded(latitude, -85, 85) * Math.PI) / 180;
  return [longitude, (-Math.asinh(Math.tan(radians)) * 180) / Math.PI];
}

/**
 * The picture's `kind`, its `sites` and `nodes` with x and y (and r for nodes), and the `scale` and
 * `origin` that take map coordinates to the screen. `camera` has a zoom, and a shift in pixels.
 */
export function arrange(plan, nodes, width, height, camera) {
  const known = new Set(plan?.sites.map((site) => site.id));
  const homeless = nodes.filter((node) => !known.has(node.site));
  if (!known.size || 2 * homeless.filter((node) => node.planned).length > plan.nodes.length) {
    const buyers = plan?.services.filter((service) => service.held.length) ?? [];
    const fitInRows =
      buyers.length && Math.max(buyers.length, nodes.length) * NARROWEST_COLUMN <= width - 80;
    return fitInRows
      ? inRows(buyers, nodes, width, height, camera)
      : inGrid(nodes, width, height, camera);
  }

  const trayHeight = homeless.length ? TRAY_STEP : 0;
  const positions = plan.sites.map((site) => site.at);
  const points =
    plan.layout === "map" ? positions.map(mercator) : stretched(positions, width / height);
  const { scale, origin } = fitted(points, width, height - trayHeight, camera);
  const sites = new Map(
    plan.sites.map((site, index) => {
      const [x, y] = points[index].map((value, axis) => origin[axis] + scale * value);
      return [site.id, { ...site, x, y, nodes: [], r: 0 }];
    }),
  );
  for (const node of nodes) sites.get(node.site)?.nodes.push(node);

  const [across, down] = extents(points).map(([low, high]) =>
    Math.max(250, ((high - low) * scale) / camera.zoom),
  );
  const room = Math.sqrt((across * down) / Math.max(1, nodes.length));
  const radius = bounded(0.23 * room * camera.zoom ** 0.6, 2.5, LARGEST_RADIUS);
  const sized = sizing(nodes, radius);
  const hosts = [...sites.values()].filter((site) => site.nodes.length);
  const clusters = hosts.map((site) => aroundSite(site, radius, sized));
  if (hosts.length <= MOST_NUDGED) nudgeApart(hosts);
  const placed = clusters.flatMap((cluster, index) =>
    cluster.map(({ node, dx, dy, r }) => ({
      node,
      x: hosts[index].x + dx,
      y: hosts[index].y + dy,
      r,
    })),
  );
  const tray = homeless.slice(0, Math.floor((width - 30) / TRAY_STEP)).map((node, index) => ({
    node,
    x: 26 + TRAY_STEP * index,
    y: height - 26,
    r: 8,
    inTray: true,
  }));
  const trayTitle = `No position${tray.length < homeless.length ? ` (${tray.length} of ${homeless.length})` : ""}`;
  return { kind: plan.layout, sites, nodes: [...placed, ...tray], tray, trayTitle, scale, origin };
}

const extents = (points) =>
  [0, 1].map((axis) => {
    const values = points.map((point) => point[axis]);
    return [least(values), greatest(values)];
  });

/** A topology has no true shape, so it may lean towards that of its frame. */
function stretched(points, aspect) {
  const [across, down] = extents(points).map(([low, high]) => high - low);
  const factor = bounded((aspect * down) / across || 1, 0.5, 2);
  return points.map(([x, y]) => [factor * x, y]);
}

function fitted(points, width, height, camera) {
  const ranges = extents(points);
  const room = [width - 2 * Math.min(70, width / 10), height - 2 * 32];
  const fit = least(ranges.map(([low, high], axis) => room[axis] / (high - low)));
  const scale = camera.zoom * (Number.isFinite(fit) ? fit : 20);
  const middle = [width / 2 + camera.x, height / 2 + camera.y];
  return {
    scale,
    origin: ranges.map(([low, high], axis) => middle[axis] - (scale * (low + high)) / 2),
  };
}

/** Moves sites a little, so that their nodes do not hide each other. Zooming in undoes it. */
function nudgeApart(sites) {
  const homes = sites.map(({ x, y }) => ({ x, y }));
  const reach = 2 * greatest(sites.map((site) => site.r));
  for (let round = 0, moved = true; moved && round < 12; round += 1) {
    moved = false;
    sites
      .toSorted((a, b) => a.x - b.x)
      .forEach((a, index, sorted) => {
        for (let other = index - 1; other >= 0 && a.x - sorted[other].x < reach; other -= 1) {
          const b = sorted[other];
          const [dx, dy, wanted] = [a.x - b.x, a.y - b.y, a.r + b.r + 1];
          if (dx * dx + dy * dy >= (wanted - 0.5) ** 2) continue;
          const angle = dx || dy ? Math.atan2(dy, dx) : index * GOLDEN_ANGLE;
          const step = (wanted - Math.hypot(dx, dy)) / 2;
          for (const [site, sign] of [
            [a, 1],
            [b, -1],
          ]) {
            site.x += sign * step * Math.cos(angle);
            site.y += sign * step * Math.sin(angle);
          }
          moved = true;
        }
      });
    sites.forEach((site, index) => {
      const home = homes[index];
      const kept = Math.min(
        1,
        (site.r + LONGEST_NUDGE) / Math.hypot(site.x - home.x, site.y - home.y),
      );
      for (const axis of ["x", "y"]) site[axis] = home[axis] + kept * (site[axis] - home[axis]);
    });
  }
}

/** A node's area follows its capacity, within what stays legible. */
function sizing(nodes, radius) {
  const largest = greatest(nodes.map((node) => node.capacity ?? 0));
  return (node) => {
    if (node.on) return radius * (largest ? Math.max(0.6, Math.sqrt(node.capacity / largest)) : 1);
    return node.alarm ? Math.max(4, 0.6 * radius) : 0.4 * radius;
  };
}

/** Nodes that share a site stand in a ring, or like the seeds of a sunflower if there are many. */
function aroundSite(site, radius, sized) {
  const count = site.nodes.length;
  return site.nodes.map((node, index) => {
    let [distance, angle] = [1.22 * radius * Math.sqrt(index + 0.5), index * GOLDEN_ANGLE];
    if (count === 1) distance = 0;
    else if (count <= 5)
      [distance, angle] = [
        (1.05 * radius) / Math.sin(Math.PI / count),
        (2 * Math.PI * index) / count,
      ];
    const r = sized(node);
    site.r = Math.max(site.r, distance + r);
    return { node, dx: distance * Math.cos(angle), dy: distance * Math.sin(angle), r };
  });
}

function inGrid(nodes, width, height, camera) {
  const [across, down] = [width - 100, height - 30];
  let [columns, cell] = [1, 0];
  for (let tried = 1; tried <= nodes.length; tried += 1) {
    const size = Math.min(LARGEST_CELL, across / tried, down / Math.ceil(nodes.length / tried));
    if (size >= cell) [columns, cell] = [tried, size];
  }
  const rows = Math.ceil(nodes.length / columns);
  columns = Math.ceil(nodes.length / rows);
  cell *= camera.zoom;
  const lines = cell >= 76 ? 2 : cell >= 48 ? 1 : 0;
  const sized = sizing(nodes, Math.min(32, lines ? (cell - 13 * lines - 14) / 2 : 0.45 * cell));
  const placed = nodes.map((node, index) => ({
    node,
    x: width / 2 + camera.x + cell * ((index % columns) - (columns - 1) / 2),
    y: height / 2 + camera.y + cell * (Math.floor(index / columns) - (rows - 1) / 2) - 8 * lines,
    r: sized(node),
  }));
  const labelDrop = greatest(placed.map(({ r }) => r));
  return { kind: "grid", sites: new Map(), nodes: placed, cell, lines, labelDrop };
}

/** A few buyers above a few nodes, so that what each one holds can be drawn as a flow. */
function inRows(buyers, nodes, width, height, camera) {
  const stepFor = (row) => camera.zoom * Math.min(LARGEST_CELL, (width - 80) / row.length);
  const at = (row, index, side) => ({
    x: width / 2 - 10 + camera.x + stepFor(row) * (index - (row.length - 1) / 2),
    y: height / 2 - 14 + camera.y + side * camera.zoom * 0.3 * height,
  });
  const sized = sizing(nodes, Math.min(32, 0.36 * stepFor(nodes)));
  const placed = nodes.map((node, index) => ({ node, ...at(nodes, index, 1), r: sized(node) }));
  const columnOf = new Map(placed.map(({ node, x }) => [node.id, x]));
  const leaning = ({ held }) =>
    sumOf(held, ([id, amount]) => amount * columnOf.get(id)) / sumOf(held, ([, amount]) => amount);
  return {
    kind: "holdings",
    sites: new Map(),
    nodes: placed,
    buyers: buyers
      .toSorted((a, b) => leaning(a) - leaning(b))
      .map((service, index) => ({ service, ...at(buyers, index, -1), room: stepFor(buyers) })),
    cell: stepFor(nodes),
    lines: stepFor(nodes) >= 76 ? 2 : 1,
    labelDrop: greatest(placed.map(({ r }) => r)),
  };
}

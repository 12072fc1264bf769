// Where on the screen each site and node goes.

import { greatest, least } from "./format.js";

const MARGIN = 46;
const LARGEST_RADIUS = 17;
const LARGEST_CELL = 150;
const MOST_WITHOUT_SITE = 30;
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
  const hopeless = homeless.length === nodes.length || homeless.length > MOST_WITHOUT_SITE;
  if (!known.size || (nodes.length && hopeless)) return inGrid(nodes, width, height, camera);

  const perRow = Math.max(1, Math.floor((width - 20) / TRAY_STEP));
  const trayHeight = TRAY_STEP * Math.ceil(homeless.length / perRow);
  const points = plan.sites.map((site) => (plan.layout === "map" ? mercator(site.at) : site.at));
  const { scale, origin } = fitted(points, width, height - trayHeight, camera);
  const sites = new Map(plan.sites.map((site, index) => {
    const [x, y] = points[index].map((value, axis) => origin[axis] + scale * value);
    return [site.id, { ...site, x, y, nodes: [], r: 0 }];
  }));
  for (const node of nodes) sites.get(node.site)?.nodes.push(node);

  const room = Math.sqrt((width * height) / Math.max(1, nodes.length));
  const radius = bounded(0.19 * room * camera.zoom ** 0.6, 2.5, LARGEST_RADIUS);
  const sized = sizing(nodes, radius);
  const placed = [...sites.values()].flatMap((site) => aroundSite(site, radius, sized));
  const tray = homeless.map((node, index) => ({
    node,
    x: 24 + TRAY_STEP * (index % perRow),
    y: height - trayHeight + 8 + TRAY_STEP * Math.floor(index / perRow),
    r: 9,
    inTray: true,
  }));
  return { kind: plan.layout, sites, nodes: [...placed, ...tray], trayHeight, scale, origin };
}

function fitted(points, width, height, camera) {
  const ranges = [0, 1].map((axis) => {
    const values = points.map((point) => point[axis]);
    return [least(values), greatest(values)];
  });
  const margin = Math.min(MARGIN, width / 12);
  const fits = [width, height].map((size, axis) => (size - 2 * margin) / (ranges[axis][1] - ranges[axis][0]));
  const scale = camera.zoom * (Number.isFinite(least(fits)) ? least(fits) : 20);
  const middle = [width / 2 + camera.x, height / 2 + camera.y];
  return { scale, origin: ranges.map(([low, high], axis) => middle[axis] - (scale * (low + high)) / 2) };
}

/** A node's area follows its capacity, within what stays legible. */
function sizing(nodes, radius) {
  const largest = greatest(nodes.map((node) => node.capacity ?? 0));
  return (node) => radius * (node.on && largest ? Math.max(0.6, Math.sqrt(node.capacity / largest)) : 0.55);
}

/** Nodes that share a site stand in a ring, or like the seeds of a sunflower if there are many. */
function aroundSite(site, radius, sized) {
  const count = site.nodes.length;
  return site.nodes.map((node, index) => {
    let [distance, angle] = [1.22 * radius * Math.sqrt(index + 0.5), index * GOLDEN_ANGLE];
    if (count === 1) distance = 0;
    else if (count <= 5) [distance, angle] = [(1.05 * radius) / Math.sin(Math.PI / count), (2 * Math.PI * index) / count];
    const r = sized(node);
    site.r = Math.max(site.r, distance + r);
    return { node, x: site.x + distance * Math.cos(angle), y: site.y + distance * Math.sin(angle), r };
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
  const labelled = cell >= 72;
  const sized = sizing(nodes, labelled ? Math.min(36, (cell - 40) / 2.2) : 0.45 * cell);
  const placed = nodes.map((node, index) => ({
    node,
    x: width / 2 + camera.x + cell * ((index % columns) - (columns - 1) / 2),
    y: height / 2 + camera.y + cell * (Math.floor(index / columns) - (rows - 1) / 2) - (labelled ? 16 : 0),
    r: sized(node),
  }));
  const labelDrop = greatest(placed.map(({ r }) => r));
  return { kind: "grid", sites: new Map(), nodes: placed, cell: labelled ? cell : 0, labelDrop };
}

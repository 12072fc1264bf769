// The picture of the pool: a map, a topology or a grid, with nodes and the flows to them.

import { camera, resetCamera, steer } from "./camera.js";
import { byId, choiceButtons, fill, hideTip, showTip, svg } from "./dom.js";
import { greatest, inUnits, number } from "./format.js";
import { arrange } from "./geometry.js";
import { nodeFacts } from "./inspector.js";
import { gridLabels, mapLabels } from "./labels.js";
import { LAND, LAND_UNITS_PER_DEGREE } from "./land.js";
import { colouring, legend, nodeMark } from "./marks.js";
import { isFound, isSelected, state, unit, update } from "./state.js";

const TITLES = { map: "Map", topology: "Topology", grid: "Capacity" };
const MOST_FLOWS_DRAWN = 400;
const COAST_SHOWN_UP_TO = 220; // Pixels a degree. Any closer, its coarseness would mislead.

const subjects = new WeakMap();
const coast = svg("path", { class: "land", d: LAND });
let pictured;

export function setUpMap() {
  const surface = byId("map");
  const subjectAt = (target) => subjects.get(target.closest("g"));
  steer(surface, drawMap, (target) => {
    const node = subjectAt(target)?.node;
    if (node || state.selected) update({ selected: node ? { kind: "node", id: node.id } : null });
  });
  surface.addEventListener("pointermove", (event) => {
    const { node, site } = subjectAt(event.target) ?? {};
    if (node) showTip(event.clientX, event.clientY, node.id, nodeFacts(node));
    else if (site) showTip(event.clientX, event.clientY, site.id, siteFacts(site));
    else hideTip();
  });
  surface.addEventListener("pointerleave", hideTip);
  new ResizeObserver(drawMap).observe(byId("canvas"));
}

export function drawMap() {
  const { clientWidth: width, clientHeight: height } = byId("canvas");
  if (!width) return;
  if (pictured !== (pictured = state.status?.pool)) resetCamera();
  const scene = arrange(state.plan, [...state.nodes.values()], width, height, camera);
  const inView = ({ x, y, r }) => x > -r - 9 && y > -r - 9 && x < width + r + 9 && y < height + r + 9;
  const nodes = scene.nodes.filter(inView);
  const colours = colouring();
  const focus = inFocus();
  const flows = betweenSites(focus.legs, scene.sites);
  const shown = flows.slice(0, MOST_FLOWS_DRAWN);
  const sites = withDots([...scene.sites.values()]).filter(inView);
  const wanted = nodes.filter(({ node }) => focus.has(node));

  fill(byId("map"),
    scene.kind === "map" && scene.scale <= COAST_SHOWN_UP_TO && land(scene),
    linkLines(scene.sites),
    flowCurves(shown),
    sites.map((site) => siteMark(site, sites.length)),
    scene.trayHeight > 0 && svg("text", { class: "site-name", x: 14, y: height - scene.trayHeight - 10 }, "No position"),
    nodes.map((placed) => placedNode(placed, colours, focus.has(placed.node))),
    scene.kind === "grid" ? gridLabels(scene, wanted, colours) : mapLabels(nodes, wanted, sites, colours, width, height));
  byId("map").dataset.kind = scene.kind;
  fill(byId("picture-title"), TITLES[scene.kind]);
  const options = colours.options.length > 1 ? colours.options : [];
  fill(byId("metrics"), choiceButtons(options, colours.metric, (metric) => update({ metric })));
  fill(byId("legend"), legend(colours, scene, shown.length, flows.length + (state.plan?.legs_left_out ?? 0)));
  const blank = !scene.nodes.length && !scene.sites.size;
  byId("zoom").hidden = blank;
  byId("map-empty").hidden = !blank;
  fill(byId("map-empty"), state.status ? "No nodes yet. Each appears here once its agent reports." : "The scenario has no nodes.");
}

/** The nodes that stand out, and the flows to show: those of the selection, or else the search. */
function inFocus() {
  const { selected, plan } = state;
  const service = selected?.kind === "service" && state.services.get(selected.id);
  if (service) {
    const held = new Set(service.held.map(([node]) => node));
    return { has: (node) => held.has(node.id), legs: service.legs };
  }
  const has = (node) => isSelected("node", node.id) || isFound(node.text);
  const leadsHere = (id) => (selected ? id === selected.id : has(state.nodes.get(id)));
  return { has, legs: (plan?.legs ?? []).filter(([, , node]) => leadsHere(node)) };
}

function betweenSites(legs, sites) {
  const flows = new Map();
  for (const [origin, target, , amount] of legs) {
    if (!sites.has(origin) || !sites.has(target)) continue;
    const key = `${origin}/${target}`;
    if (!flows.has(key)) flows.set(key, { from: sites.get(origin), to: sites.get(target), amount: 0 });
    flows.get(key).amount += amount;
  }
  return [...flows.values()].sort((a, b) => b.amount - a.amount);
}

function land({ scale, origin }) {
  coast.setAttribute("transform", `translate(${origin}) scale(${scale / LAND_UNITS_PER_DEGREE})`);
  return coast;
}

function linkLines(sites) {
  const ends = (state.plan?.links ?? []).map((pair) => pair.map((id) => sites.get(id)));
  const lines = ends.filter(([a, b]) => a && b).map(([a, b]) => `M${a.x} ${a.y}L${b.x} ${b.y}`);
  return svg("path", { class: "links", d: lines.join("") });
}

/** Each bends to one side of its direction, so that opposite flows do not cover each other. */
function flowCurves(flows) {
  const widest = flows.length > 100 ? 3.5 : 7;
  return flows.map(({ from, to, amount }) => {
    const bend = [(from.x + to.x) / 2 + 0.14 * (to.y - from.y), (from.y + to.y) / 2 - 0.14 * (to.x - from.x)];
    const width = Math.max(0.8, (widest * amount) / flows[0].amount);
    return svg("path", { class: "flow", d: `M${from.x} ${from.y}Q${bend} ${to.x} ${to.y}`, "stroke-width": width });
  });
}

function withDots(sites) {
  const most = greatest(sites.map((site) => site.demand));
  const radius = Math.min(7, Math.max(2, (40 * camera.zoom ** 0.6) / Math.sqrt(sites.length)));
  return sites.map((site) => ({ ...site, dot: site.demand ? Math.max(1.8, radius * Math.sqrt(site.demand / most)) : 1.8 }));
}

/** Demand is a dot, with a slice for the share that goes to the cloud. Beside nodes it steps aside. */
function siteMark(site, sitesInView) {
  if (site.nodes.length && (!site.demand || sitesInView > 200)) return null;
  const aside = site.nodes.length ? (site.r + site.dot + 1) * Math.SQRT1_2 : 0;
  const slice = { r: site.dot / 2, "stroke-width": site.dot, pathLength: 1, transform: "rotate(-90)" };
  const mark = svg("g", { transform: `translate(${site.x - aside} ${site.y + aside})` },
    svg("circle", { class: site.demand ? "demand" : "site", r: site.dot }),
    site.cloud > 0 && svg("circle", { class: "slice", ...slice, "stroke-dasharray": `${site.cloud / site.demand} 2` }));
  subjects.set(mark, { site });
  return mark;
}

function siteFacts(site) {
  return [
    ["Demand", site.demand ? inUnits(site.demand, unit()) : "none"],
    ["Sent to the cloud", site.cloud && inUnits(site.cloud, unit())],
    ["Nodes", site.nodes.length && number(site.nodes.length)],
  ];
}

function placedNode({ node, x, y, r }, colours, standsOut) {
  const mark = svg("g", { class: standsOut ? "node" : "node faded", transform: `translate(${x} ${y})` },
    isSelected("node", node.id) && svg("circle", { class: "halo", r: r + 4 }),
    nodeMark(node, r, colours.tone(node[colours.metric])));
  subjects.set(mark, { node });
  return mark;
}

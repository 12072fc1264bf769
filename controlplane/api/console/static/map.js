// The picture of the pool: a map, a topology or a grid, with nodes and the flows to them.

import { camera, resetCamera, steer } from "./camera.js";
import { byId, choiceButtons, fill, hideTip, showTip, svg } from "./dom.js";
import { flowsIn } from "./flows.js";
import { greatest, inUnits, number } from "./format.js";
import { arrange } from "./geometry.js";
import { nodeFacts } from "./inspector.js";
import { fittedTo, gridLabels, mapLabels } from "./labels.js";
import { LAND, LAND_UNITS_PER_DEGREE } from "./land.js";
import { colouring, isDense, legend, nodeMark } from "./marks.js";
import { isFound, isSelected, state, unit, update } from "./state.js";

const TITLES = { map: "Map", topology: "Topology", holdings: "Who holds what", grid: "Capacity" };
const MOST_SITES_DRAWN = 200; // Among many nodes. The rest appear on zooming in.
const MOST_MARKS_PER_FRAME = 150;
const SETTLE_MS = 120;
const GRID_OFFERED_FROM = 50;
const COAST_SHOWN_UP_TO = 220; // Pixels a degree. Any closer, its coarseness would mislead.

const subjects = new WeakMap();
const coast = svg("path", { class: "land", d: LAND });
const drawn = {}; // What is on the screen: its pool, camera, layer, size and number of marks.

export function setUpMap() {
  const surface = byId("map");
  const subjectAt = (target) => subjects.get(target.closest("g"));
  steer(surface, followCamera, (target) => {
    const subject = subjectAt(target) ?? {};
    const kind = ["node", "service"].find((each) => each in subject);
    if (kind || state.selected) update({ selected: kind ? { kind, id: subject[kind].id } : null });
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

/** A large picture is only shifted and scaled while it moves, and drawn afresh once it rests. */
function followCamera() {
  clearTimeout(drawn.timer);
  if (drawn.marks <= MOST_MARKS_PER_FRAME) return drawMap();
  const growth = camera.zoom / drawn.zoom;
  const shift = [
    ["x", drawn.width],
    ["y", drawn.height],
  ].map(([axis, size]) => size / 2 + camera[axis] - growth * (size / 2 + drawn[axis]));
  drawn.layer.setAttribute("transform", `translate(${shift}) scale(${growth})`);
  drawn.timer = setTimeout(drawMap, SETTLE_MS);
}

export function drawMap() {
  const { clientWidth: width, clientHeight: height } = byId("canvas");
  if (!width) return;
  if (drawn.pool !== (drawn.pool = state.status?.pool)) resetCamera();
  const scene = arrange(
    state.asGrid ? null : state.plan,
    [...state.nodes.values()],
    width,
    height,
    camera,
  );
  const inView = ({ x, y, r }) =>
    x > -r - 9 && y > -r - 9 && x < width + r + 9 && y < height + r + 9;
  const nodes = scene.nodes.filter(inView);
  const colours = colouring();
  const dense = isDense(scene);
  const focus = inFocus();
  const flows = flowsIn(scene, focus, inView, width * height);
  const sitesInView = withDots([...scene.sites.values()]).filter(inView);
  const sites = sitesInView.length <= MOST_SITES_DRAWN || nodes.length < 100 ? sitesInView : [];
  const wanted = nodes.filter(({ node }) => focus.has(node));
  const marksOf = (wantedHere) =>
    nodes.filter(wantedHere).map((each) => placedNode(each, colours, dense, focus.has(each.node)));

  const layer = svg(
    "g",
    {},
    scene.kind === "map" && scene.scale <= COAST_SHOWN_UP_TO && land(scene),
    linkLines(scene.sites),
    flows.shapes,
    scene.buyers?.map(buyerMark),
    sites.map(siteMark),
    marksOf(({ node, inTray }) => !inTray && !node.alarm),
    marksOf(({ node, inTray }) => !inTray && node.alarm),
    scene.sites.size
      ? mapLabels({ wanted, sites, flowPoints: flows.points }, colours, width, height)
      : gridLabels(scene, wanted, colours),
  );
  fill(
    byId("map"),
    layer,
    scene.tray?.length > 0 && [trayFrame(scene, height), marksOf(({ inTray }) => inTray)],
  );
  Object.assign(drawn, { ...camera, layer, width, height, marks: nodes.length });
  byId("map").dataset.kind = scene.kind;
  fill(
    byId("legend"),
    legend(
      colours,
      { ...scene, sites },
      flows.shapes.length,
      flows.inAll > flows.shapes.length || focus.isPartial,
    ),
  );
  drawControls(scene, colours);
}

function drawControls(scene, colours) {
  fill(byId("picture-title"), TITLES[scene.kind]);
  const metrics = colours.options.length > 1 ? colours.options : [];
  fill(
    byId("metrics"),
    choiceButtons(metrics, colours.metric, (metric) => update({ metric })),
  );
  const crowded = state.asGrid || (scene.sites.size > 0 && scene.nodes.length >= GRID_OFFERED_FROM);
  const layouts = crowded
    ? [
        [false, "By site"],
        [true, "Grid"],
      ]
    : [];
  fill(
    byId("layouts"),
    choiceButtons(layouts, state.asGrid, (asGrid) => {
      resetCamera();
      update({ asGrid });
    }),
  );
  const blank = !scene.nodes.length && !scene.sites.size;
  byId("zoom").hidden = blank;
  byId("map-empty").hidden = !blank;
  fill(
    byId("map-empty"),
    state.status
      ? "No nodes yet. Each appears here once its agent reports."
      : "The scenario has no nodes.",
  );
}

/** The nodes that stand out, and the flows to show: those of the selection, or else the search. */
function inFocus() {
  const { selected, plan } = state;
  const service = selected?.kind === "service" && state.services.get(selected.id);
  if (service) {
    const held = new Set(service.held.map(([node]) => node));
    const joins = (buyer) => buyer === service.id;
    return {
      has: (node) => held.has(node.id),
      joins,
      legs: service.legs,
      isPartial: service.legs_left_out > 0,
    };
  }
  // A search that finds no node is probably for a service, and leaves the picture as it is.
  const findsNodes = [...state.nodes.values()].some((node) => isFound(node.text));
  const has = (node) => !findsNodes || isSelected("node", node.id) || isFound(node.text);
  const leadsHere = (id) => (selected ? id === selected.id : has(state.nodes.get(id)));
  const legs = (plan?.legs ?? []).filter(([, , node]) => leadsHere(node));
  return { has, joins: (_, node) => leadsHere(node), legs, isPartial: plan?.legs_left_out > 0 };
}

function trayFrame({ tray, trayTitle }, height) {
  const width = Math.max(tray.at(-1).x + 8, 6 * trayTitle.length + 16);
  return [
    svg("rect", { class: "tray", x: 10, y: height - 58, width, height: 48, rx: 7 }),
    svg("text", { x: 18, y: height - 42 }, trayTitle),
  ];
}

function land({ scale, origin }) {
  coast.setAttribute("transform", `translate(${origin}) scale(${scale / LAND_UNITS_PER_DEGREE})`);
  return coast;
}

function linkLines(sites) {
  const ends = (state.plan?.links ?? []).map((pair) => pair.map((id) => sites.get(id)));
  const lines = ends.filter(([a, b]) => a && b).map(([a, b]) => `M${a.x} ${a.y}L${b.x} ${b.y}`);
  return svg("path", {
    class: "links",
    d: lines.join(""),
    opacity: Math.min(1, Math.max(0.2, 70 / lines.length)),
  });
}

/** Gives each site a dot, whose area follows its demand. Beside nodes it steps aside. */
function withDots(sites) {
  const most = greatest(sites.map((site) => site.demand));
  const largest = Math.min(7, Math.max(2, (40 * camera.zoom ** 0.6) / Math.sqrt(sites.length)));
  return sites.map((site) => {
    const r = Math.max(
      Math.min(1.8, largest / 2),
      site.demand && largest * Math.sqrt(site.demand / most),
    );
    const aside = site.nodes.length ? (site.r + r + 1) * Math.SQRT1_2 : 0;
    return { ...site, dot: { x: site.x - aside, y: site.y + aside, r } };
  });
}

/** The dot has a slice for the share of demand that goes to the cloud. */
function siteMark(site) {
  if (site.nodes.length && !site.demand) return null;
  const { x, y, r } = site.dot;
  const slice = { r: r / 2, "stroke-width": r, pathLength: 1, transform: "rotate(-90)" };
  const mark = svg(
    "g",
    { transform: `translate(${x} ${y})` },
    svg("circle", { class: site.demand ? "demand" : "site", r }),
    site.cloud > 0 &&
      svg("circle", {
        class: "slice",
        ...slice,
        "stroke-dasharray": `${site.cloud / site.demand} 2`,
      }),
  );
  subjects.set(mark, { site });
  return mark;
}

function buyerMark({ service, x, y, room }) {
  const mark = svg(
    "g",
    { class: "buyer", transform: `translate(${x} ${y})` },
    isSelected("service", service.id) && svg("circle", { class: "halo", r: 13 }),
    svg("circle", { class: "demand", r: 9 }),
    svg(
      "text",
      { class: "node-name", "text-anchor": "middle" },
      svg("tspan", { y: -19 }, fittedTo(service.id, room)),
    ),
  );
  subjects.set(mark, { service });
  return mark;
}

function siteFacts(site) {
  return [
    ["Demand", site.demand ? inUnits(site.demand, unit()) : "none"],
    ["Sent to the cloud", site.cloud && inUnits(site.cloud, unit())],
    ["Nodes", site.nodes.length && number(site.nodes.length)],
  ];
}

function placedNode({ node, x, y, r }, colours, dense, standsOut) {
  const mark = svg(
    "g",
    { class: standsOut ? "node" : "node faded", transform: `translate(${x} ${y})` },
    isSelected("node", node.id) && svg("circle", { class: "halo", r: r + 4 }),
    nodeMark(node, r, colours.tone(node[colours.metric]), dense),
  );
  subjects.set(mark, { node });
  return mark;
}

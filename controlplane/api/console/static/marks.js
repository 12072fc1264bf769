// How a node looks: a disc in the colour of its price, in a ring that fills with its utilization.

import { html, svg } from "./dom.js";
import { greatest, isKnown, least, number, percent, plural } from "./format.js";
import { state, unit } from "./state.js";

const TONES = 7;
const METRICS = [
  ["price", "Price"],
  ["spot_price", "Spot price"],
  ["used", "Utilization"],
];

/** What nodes can be coloured by in this plan, what they are, and the tone of each value. */
export function colouring() {
  const on = [...state.nodes.values()].filter((node) => node.on);
  const valuesOf = (metric) => on.map((node) => node[metric]).filter(isKnown);
  const options = METRICS.filter(([metric]) => valuesOf(metric).length);
  const [metric, name] =
    options.find(([each]) => each === state.metric) ?? options[0] ?? METRICS[2];
  const isShare = metric === "used";
  const [low, high] = isShare ? [0, 1] : [least(valuesOf(metric)), greatest(valuesOf(metric))];
  const position = (value) => (high > low ? (value - low) / (high - low) : 0.5);
  return {
    options,
    metric,
    low,
    high,
    name: isShare ? name : `${name} per ${unit()}-hour`,
    write: isShare ? percent : (value) => number(value, 3),
    tone: (value) =>
      isKnown(value) ? `tone-${Math.round((TONES - 1) * Math.min(1, position(value)))}` : "",
  };
}

/** Whether the marks are too small for rings. They are pies then. */
export const isDense = (scene) => greatest(scene.nodes.map(({ r }) => r)) < 9;

export function nodeMark(node, r, tone, dense) {
  if (!node.on) return [svg("circle", { class: `idle ${node.alarm ?? ""}`, r })];
  const filled = { pathLength: 1, "stroke-dasharray": `${node.used} 2`, transform: "rotate(-90)" };
  const ring = Math.min(3.5, 0.16 * r);
  const around = { r: r - ring / 2, "stroke-width": ring };
  const shapes = dense
    ? [
        ["circle", { class: `plate ${tone}`, r }],
        ["circle", { class: `pie ${tone}`, r: r / 2, "stroke-width": r, ...filled }],
      ]
    : [
        ["circle", { class: "track", ...around }],
        ["circle", { class: `disc ${tone}`, r: r - 1.6 * ring }],
        ["circle", { class: "ring", ...around, ...filled }],
      ];
  const corner = { cx: 0.75 * r, cy: -0.75 * r, r: Math.max(3.5, 0.3 * r) };
  if (node.alarm) shapes.push(["circle", { class: `alarm ${node.alarm}`, ...corner }]);
  return shapes.map((shape) => svg(...shape));
}

/** The key to the picture, with only what is in it. */
export function legend(colours, scene, flowsShown, arePartial) {
  const nodes = scene.nodes.map(({ node }) => node);
  const { sites } = scene;
  const entry = (shapes, text) =>
    html("span", {}, svg("svg", { viewBox: "-8 -8 16 16", "aria-hidden": true }, shapes), text);
  const tones = Array.from({ length: TONES }, (_, step) => html("i", { class: `tone-${step}` }));
  const range =
    colours.high > colours.low
      ? [
          colours.write(colours.low),
          html("span", { class: "ramp" }, tones),
          colours.write(colours.high),
        ]
      : [html("span", { class: "ramp" }, tones[(TONES - 1) / 2]), colours.write(colours.low)];
  const flows = scene.buyers ? `${plural(unit())} held` : arePartial ? "Largest flows" : "Flow";
  const alarm = ["bad", "warn"].find((tone) => nodes.some((node) => node.alarm === tone));
  return [
    colours.options.length > 0 && [
      html("span", { class: "scale" }, html("b", {}, colours.name), range),
      entry(
        nodeMark({ on: true, used: 0.7 }, 7.5, isDense(scene) ? "tone-3" : "blank", isDense(scene)),
        "Share in use",
      ),
    ],
    nodes.some((node) => node.planned && !node.on) && entry(nodeMark({}, 5), "Off"),
    alarm && entry(nodeMark({ alarm }, 5), "Needs attention"),
    flowsShown > 0 &&
      entry(svg("path", { class: "flow", d: "M-7 3Q0-5 7 0", "stroke-width": 2.5 }), flows),
    sites.some((site) => site.demand) && entry(svg("circle", { class: "demand", r: 4 }), "Demand"),
    sites.some((site) => site.cloud) &&
      entry(svg("circle", { class: "cloud", r: 4 }), "Sent to the cloud"),
  ];
}

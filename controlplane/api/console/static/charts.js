// The two charts beside the picture: history on the live page, distributions in a report.

import { byId, emptyNote, fill, heading, html } from "./dom.js";
import { isKnown, number, percent } from "./format.js";
import { histogram, lineChart } from "./plot.js";
import { state, unit } from "./state.js";

const PRICE_KINDS = [["posted", "Posted", "accent"], ["spot", "Spot", "second"], ["route", "Routes", "accent"], ["fee", "Fee", "accent"]];
const TENTHS = Array.from({ length: 11 }, (_, tenth) => tenth / 10);

const panels = [0, 1].map(() => ({ head: html("div"), body: html("div", { class: "plot" }) }));

export function setUpCharts() {
  fill(byId("charts"), panels.map(({ head, body }) => html("section", { class: "card" }, head, body)));
  new ResizeObserver(drawCharts).observe(byId("charts"));
}

export function drawCharts() {
  const charts = state.status ? [profitChart(), priceChart()] : [priceSpread(), utilizationSpread()];
  charts.forEach(({ title, note, series = [], draw, empty }, index) => {
    const { head, body } = panels[index];
    const keys = series.map(({ name, tone }) => html("span", {}, html("i", { class: tone }), name));
    fill(head, heading(title, note, keys.length > 1 && html("div", { class: "keys" }, keys)));
    if (body.clientWidth) fill(body, empty ? emptyNote(empty) : draw(body.clientWidth, body.clientHeight));
  });
}

function overTime(title, note, series, empty) {
  const draw = (...size) => lineChart(title, state.history, series, ...size);
  return { title, note, series, draw, empty: !(state.history.length && series.length) && empty };
}

function profitChart() {
  const exactly = (value) => [value, value, value];
  return overTime("Profit", "per hour", [
    { name: "Profit", tone: "accent", filled: true, of: (epoch) => exactly(epoch.revenue - epoch.cost) },
    { name: "Revenue", tone: "quiet", of: (epoch) => exactly(epoch.revenue) },
  ], "No epochs yet.");
}

function priceChart() {
  const series = PRICE_KINDS
    .filter(([kind]) => state.history.some((epoch) => kind in epoch.prices))
    .map(([kind, name, tone]) => ({ name, tone, of: (epoch) => epoch.prices[kind] }));
  if (isKnown(state.plan?.fee)) return overTime("Offloading fee", `${number(state.plan.fee)} per hour`, series, "No fee yet.");
  return overTime("Prices", "mean and range", series, "No prices yet.");
}

function spread(title, note, values, write, edges) {
  const draw = (...size) => histogram(title, values, write, ...size, edges);
  return { title, note, draw, empty: !values.length && "No node is on." };
}

const ofNodesOn = (field) => [...state.nodes.values()].filter((node) => node.on).map((node) => node[field]).filter(isKnown);

function priceSpread() {
  if (isKnown(state.plan?.fee)) {
    const draw = () => html("p", { class: "empty" }, html("strong", { class: "figure" }, number(state.plan.fee)));
    return { title: "Offloading fee", note: "per hour", draw };
  }
  const spot = state.metric === "spot_price" || !ofNodesOn("price").length;
  const values = ofNodesOn(spot ? "spot_price" : "price");
  return spread(spot ? "Nodes by spot price" : "Nodes by price", `per ${unit()}-hour`, values, (value) => number(value, 3));
}

function utilizationSpread() {
  return spread("Nodes by utilization", "", ofNodesOn("used"), percent, TENTHS);
}

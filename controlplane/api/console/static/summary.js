// The row of headline figures.

import { byId, fill, html } from "./dom.js";
import { capitalized, inUnits, number, percent, sumOf } from "./format.js";
import { buyersName, state, unit } from "./state.js";

export function drawSummary() {
  const { plan } = state;
  byId("summary").hidden = !plan;
  if (!plan) return;
  const figures = [
    profitFigure,
    revenueFigure,
    usedFigure,
    nodesFigure,
    servicesFigure,
    planFigure,
  ];
  fill(
    byId("summary"),
    figures.map((figure) => {
      const [name, value, suffix, note, tone] = figure(plan);
      return html(
        "div",
        {},
        html("dt", {}, name),
        html("dd", { class: "figure" }, value, suffix && html("small", {}, ` ${suffix}`)),
        html("dd", { class: tone }, note),
      );
    }),
  );
}

function profitFigure(plan) {
  const profit = plan.revenue - plan.cost;
  const [last, before] = [state.history.at(-1), state.history.at(-2)];
  const head = ["Profit", number(profit), "/ h"];
  if (!before) return [...head, plan.revenue > 0 && `${percent(profit / plan.revenue)} of revenue`];
  const gain = last.revenue - last.cost - (before.revenue - before.cost);
  if (Math.abs(gain) <= 1e-6 * Math.abs(profit)) return [...head, `same as epoch ${before.number}`];
  const note = `${gain > 0 ? "▲" : "▼"} ${number(Math.abs(gain), 2)} since epoch ${before.number}`;
  return [...head, note, gain > 0 ? "good" : "bad"];
}

function revenueFigure(plan) {
  return ["Revenue", number(plan.revenue), "/ h", `at a cost of ${number(plan.cost)} / h`];
}

function usedFigure(plan) {
  const on = plan.nodes.filter((node) => node.on);
  const capacity = sumOf(on, (node) => node.capacity);
  const sold = sumOf(on, (node) => node.capacity * node.used);
  const note = capacity ? `${number(sold, 3)} of ${inUnits(capacity, unit())}` : "nothing is on";
  return ["Utilization", percent(capacity ? sold / capacity : null), "", note];
}

function nodesFigure() {
  const nodes = [...state.nodes.values()];
  const on = nodes.filter((node) => node.on).length;
  const head = ["Nodes on", number(on, 7), `of ${number(nodes.length, 7)}`];
  const alarms = nodes.filter((node) => node.alarm);
  if (alarms.length) {
    const note = `${number(alarms.length, 7)} need${alarms.length === 1 ? "s" : ""} attention`;
    return [...head, note, alarms.some((node) => node.alarm === "bad") ? "bad" : "warn"];
  }
  if (!nodes.length) return [...head, "none yet"];
  if (!state.status)
    return [...head, on < nodes.length ? `${number(nodes.length - on, 7)} off` : "none off"];
  const { unconfirmed } = state.status;
  return [...head, unconfirmed ? `${number(unconfirmed, 7)} yet to confirm` : "all have confirmed"];
}

function servicesFigure() {
  const services = [...state.services.values()];
  const refused = services.filter((service) => service.refused).length;
  const admitted = services.filter((service) => service.admitted && !service.refused).length;
  const head = [
    `${capitalized(buyersName())} admitted`,
    number(admitted, 7),
    `of ${number(services.length, 7)}`,
  ];
  if (refused) return [...head, `${number(refused, 7)} refused`, "bad"];
  return [...head, services.length ? "none refused" : "none yet"];
}

function planFigure({ solve }) {
  const gap = solve.status !== "optimal" && solve.gap !== null && `${percent(solve.gap, 1)} gap`;
  const time = solve.seconds < 0.01 ? "under 0.01" : number(solve.seconds, 2);
  return ["Plan", capitalized(solve.status), gap, `${solve.method}, in ${time} s`];
}

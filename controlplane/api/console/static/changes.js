// What the last epoch changed, in words.

import { byId, choiceButtons, emptyNote, fill, heading, html } from "./dom.js";
import { counted, isKnown, number, plural, sumOf } from "./format.js";
import { isFound, linkTo, state, unit, update } from "./state.js";

// For each kind of change in changes.py: its sign, its tone and its words.
const WORDING = {
  refused: ["×", "bad", (_, service) => [service, " was refused"]],
  admitted: ["+", "good", (_, service) => [service, " was admitted"]],
  withdrawn: ["−", "quiet", (_, service) => [service, " was withdrawn"]],
  node_left: ["−", "bad", (node) => [node, " left the plan"]],
  node_joined: ["+", "good", (node) => [node, " joined the plan"]],
  node_on: ["+", "good", (node) => [node, " switched on"]],
  node_off: ["−", "quiet", (node) => [node, " switched off"]],
  started: ["+", "good", (node, service) => [service, " placed on ", node]],
  stopped: ["−", "quiet", (node, service) => [service, " taken off ", node]],
  pool_price: [null, "accent", (_node, _service, name) => [name]],
  price: [null, "accent", (node) => [node, " price"]],
  spot_price: [null, "accent", (node) => [node, " spot price"]],
  capacity: [null, "accent", (node) => [node, ` capacity, ${plural(unit())}`]],
  resized: [null, "quiet", (node, service) => [service, " on ", node, ", vCPUs"]],
};
const GROUPS = new Map([
  ["All", Object.keys(WORDING)],
  ["Admission", ["refused", "admitted", "withdrawn"]],
  ["Nodes", ["node_left", "node_joined", "node_on", "node_off", "capacity"]],
  ["Prices", ["pool_price", "price", "spot_price"]],
  ["Moves", ["started", "stopped"]],
  ["Sizes", ["resized"]],
]);
const MOST_LISTED = 100;
const FILTERS_OFFERED_FROM = 30;

export function drawChanges() {
  const newest = state.history.at(-1);
  byId("changes-side").hidden = !newest || !state.plan;
  if (byId("changes-side").hidden) return;
  const { changes } = state.plan;
  const kept = newest.planned_in !== newest.number;
  const moves = !kept && newest.moves > 0 && counted(newest.moves, "move");
  const note =
    kept &&
    changes?.items.length > 0 &&
    `Nothing. The plan has stood since epoch ${newest.planned_in}, which changed:`;
  fill(
    byId("changes"),
    heading(`Changes in epoch ${newest.number}`, moves),
    note && html("p", { class: "aside" }, note),
    changes ? changeList(changes, kept) : emptyNote(whyNoChanges(newest, kept)),
  );
}

function whyNoChanges(newest, kept) {
  if (kept) return `Nothing. The plan has stood since epoch ${newest.planned_in}.`;
  return newest.number === 1
    ? "This is the pool's first plan."
    : "The plan before this one is not at hand.";
}

function changeList({ items, counts }, kept) {
  if (!items.length)
    return emptyNote(kept ? "Nothing. The plan stands." : "No price or placement changed.");
  const total = (kinds) => sumOf(kinds, (kind) => counts[kind] ?? 0);
  const groups = [...GROUPS].filter(([, kinds]) => total(kinds));
  const offered =
    items.length > FILTERS_OFFERED_FROM && groups.length > 2 ? groups : groups.slice(0, 1);
  const [chosen, kinds] = offered.find(([name]) => name === state.changeFilter) ?? offered[0];
  const options = offered.map(([name, each]) => [
    name,
    name === "All" ? name : `${name} ${number(total(each), 7)}`,
  ]);
  const found = items.filter(
    ({ kind, node, service }) =>
      kinds.includes(kind) && isFound(`${node ?? ""}\n${service ?? ""}`.toLowerCase()),
  );
  const listed = found.slice(0, MOST_LISTED);
  const more = (state.query ? found.length : total(kinds)) - listed.length;
  const unsearched =
    state.query && total(kinds) - items.filter(({ kind }) => kinds.includes(kind)).length;
  return [
    offered.length > 1 &&
      html(
        "div",
        { class: "choices", role: "group", "aria-label": "Show" },
        choiceButtons(options, chosen, (changeFilter) => update({ changeFilter })),
      ),
    html(
      "ul",
      { class: "scroll" },
      listed.map(changeLine),
      !listed.length && html("li", { class: "aside" }, "Nothing matches."),
      more > 0 && html("li", { class: "aside" }, `and ${number(more, 7)} more`),
      unsearched > 0 &&
        html(
          "li",
          { class: "aside" },
          `${number(unsearched, 7)} smaller changes were not searched.`,
        ),
    ),
  ];
}

function changeLine({ kind, node, service, before, after, name }, index) {
  const [sign, tone, words] = WORDING[kind];
  return html(
    "li",
    {},
    html(
      "span",
      { class: `sign ${tone}`, "aria-hidden": true },
      sign ?? ((after ?? 0) > (before ?? 0) ? "↑" : "↓"),
    ),
    html("span", {}, words(linkTo("node", node, index), linkTo("service", service, index), name)),
    !sign && html("span", { class: "values" }, beforeAndAfter(before, after)),
  );
}

function beforeAndAfter(...values) {
  const write = (digits) =>
    values.map((value) => (isKnown(value) ? number(value, digits) : "none"));
  const [before, after] = new Set(write(3)).size > 1 ? write(3) : write(5);
  return [html("span", {}, `${before} → `), after];
}

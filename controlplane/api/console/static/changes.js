// What the last epoch changed, in words.

import { byId, emptyNote, fill, heading, html } from "./dom.js";
import { counted, isKnown, number, plural } from "./format.js";
import { isFound, linkTo, state, unit } from "./state.js";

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
  fee: [null, "accent", () => ["Offloading fee"]],
  price: [null, "accent", (node) => [node, " price"]],
  spot_price: [null, "accent", (node) => [node, " spot price"]],
  capacity: [null, "accent", (node) => [node, ` capacity, ${plural(unit())}`]],
  resized: [null, "quiet", (node, service) => [service, " on ", node, ", vCPUs"]],
};
const MOST_LISTED = 100;

export function drawChanges() {
  const newest = state.history.at(-1);
  byId("changes-side").hidden = !newest || !state.plan;
  if (byId("changes-side").hidden) return;
  const { changes } = state.plan;
  const kept = newest.planned_in !== newest.number;
  const moves = !kept && newest.moves > 0 && counted(newest.moves, "move");
  const note = kept && changes?.items.length > 0 && `Nothing. The plan has stood since epoch ${newest.planned_in}, which changed:`;
  fill(byId("changes"),
    heading(`Changes in epoch ${newest.number}`, moves),
    note && html("p", { class: "aside" }, note),
    changes ? changeList(changes, kept) : emptyNote(whyNoChanges(newest, kept)));
}

function whyNoChanges(newest, kept) {
  if (kept) return `Nothing. The plan has stood since epoch ${newest.planned_in}.`;
  return newest.number === 1 ? "This is the pool's first plan." : "The plan before this one is not at hand.";
}

function changeList({ items, left_out: leftOut }, kept) {
  if (!items.length) return emptyNote(kept ? "Nothing. The plan stands." : "No price or placement changed.");
  const found = items.filter(({ node, service }) => isFound(`${node ?? ""}\n${service ?? ""}`.toLowerCase()));
  if (!found.length) return emptyNote("Nothing matches.");
  const more = Math.max(0, found.length - MOST_LISTED) + leftOut;
  return html("ul", { class: "scroll" },
    found.slice(0, MOST_LISTED).map(changeLine),
    more > 0 && html("li", { class: "aside" }, `and ${number(more, 7)} more`));
}

function changeLine({ kind, node, service, before, after }, index) {
  const [sign, tone, words] = WORDING[kind];
  return html("li", {},
    html("span", { class: `sign ${tone}`, "aria-hidden": true }, sign ?? ((after ?? 0) > (before ?? 0) ? "↑" : "↓")),
    html("span", {}, words(linkTo("node", node, index), linkTo("service", service, index))),
    !sign && html("span", { class: "values" }, beforeAndAfter(before, after)));
}

function beforeAndAfter(...values) {
  const write = (digits) => values.map((value) => (isKnown(value) ? number(value, digits) : "none"));
  const [before, after] = new Set(write(3)).size > 1 ? write(3) : write(5);
  return [html("span", {}, `${before} → `), after];
}

// Making elements. Data only ever becomes text nodes and attribute values, never markup.

export const byId = (id) => document.getElementById(id);

const present = (children) => children.flat(3).filter((child) => child || child === 0);

function dressed(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (name === "style") Object.assign(element.style, value);
    else if (value !== null && value !== undefined) element.setAttribute(name, value);
  }
  for (const child of present(children)) element.append(child);
  return element;
}

export function html(tag, attributes = {}, ...children) {
  return dressed(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes = {}, ...children) {
  return dressed(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** Replaces what is in an element. Focus (by `data-key`) and scrolling survive the update. */
export function fill(element, ...children) {
  const key = element.contains(document.activeElement) && document.activeElement.dataset.key;
  const scrollers = () => [...element.querySelectorAll(".scroll")];
  const offsets = scrollers().map((box) => [box.scrollLeft, box.scrollTop]);
  element.replaceChildren(...present(children));
  scrollers().forEach((box, index) => offsets[index] && box.scrollTo(...offsets[index]));
  if (key) withKey(element, key)?.focus({ preventScroll: true });
}

export function withKey(element, key) {
  return [...element.querySelectorAll("[data-key]")].find((each) => each.dataset.key === key);
}

export function heading(title, note, ...controls) {
  return html("header", {}, html("h2", {}, title, note && html("small", {}, note)), controls);
}

export const emptyNote = (text) => html("p", { class: "empty" }, text);

export const badge = (text, tone) => html("span", { class: `badge ${tone}` }, text);

/** Buttons of which one is pressed. `options` holds pairs of a value and its label. */
export function choiceButtons(options, chosen, choose) {
  return options.map(([value, label]) => {
    const attributes = { "aria-pressed": value === chosen, "data-key": `choice ${value}` };
    return html("button", { ...attributes, onclick: () => choose(value) }, label);
  });
}

export function meter(share, text) {
  const bar = html("i", { style: { width: `${100 * Math.min(1, Math.max(0, share))}%` } });
  return html("span", { class: "meter" }, text, html("span", { "aria-hidden": true }, bar));
}

/** Names and values. Those without a value are left out. */
export function facts(pairs) {
  const rows = pairs.filter(([, value]) => value);
  return html(
    "dl",
    { class: "facts" },
    rows.map(([name, value]) => [html("dt", {}, name), html("dd", {}, value)]),
  );
}

export function showTip(x, y, title, pairs) {
  const tip = byId("tip");
  fill(tip, html("strong", {}, title), facts(pairs));
  tip.hidden = false;
  const { offsetWidth: width, offsetHeight: height } = tip;
  const left = x + 16 + width < document.documentElement.clientWidth ? x + 16 : x - 16 - width;
  tip.style.left = `${Math.max(4, left)}px`;
  tip.style.top = `${Math.max(4, Math.min(y + 12, innerHeight - height - 4))}px`;
}

export function hideTip() {
  byId("tip").hidden = true;
}

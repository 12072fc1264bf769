// Charts: lines over epochs, histograms and bars.

import { hideTip, html, showTip, svg } from "./dom.js";
import { alignedTo, counted, greatest, least, number } from "./format.js";

const EDGES = { top: 8, right: 16, bottom: 24 };

/** Round values that cover the range, in about `count` steps. */
function ticks(low, high, count, leastStep = 0) {
  const rough = Math.max((high - low) / count, leastStep) || 1;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= 0.75 * rough);
  const first = Math.floor(low / step + 1e-9);
  const steps = Math.max(1, Math.ceil(high / step - 1e-9) - first);
  return Array.from({ length: steps + 1 }, (_, index) => (first + index) * step);
}

/** The value axis, which always includes zero, and the room that is left for the data. */
function valueAxis(values, width, height, leastStep) {
  const marks = ticks(
    Math.min(0, least(values)),
    Math.max(0, 1.02 * greatest(values)),
    3.5,
    leastStep,
  );
  const write = marks.at(-1) >= 1e6 ? number : alignedTo(marks);
  const left = 22 + 6.5 * greatest(marks.map((mark) => write(mark).length));
  const [right, floor] = [width - EDGES.right, height - EDGES.bottom];
  const y = (value) =>
    floor - ((floor - EDGES.top) * (value - marks[0])) / (marks.at(-1) - marks[0]);
  const shapes = marks.map((mark) => [
    svg("path", { class: mark ? "rule" : "rule zero", d: `M${left} ${y(mark)}H${right}` }),
    svg("text", { x: left - 7, y: y(mark) + 4, "text-anchor": "end" }, write(mark)),
  ]);
  return { left, right, floor, y, shapes };
}

function clockTime(epoch, spanMs) {
  const day = spanMs > 864e5 ? { month: "short", day: "numeric" } : {};
  const second = spanMs < 18e5 ? "2-digit" : undefined;
  return new Date(epoch.time).toLocaleString([], {
    ...day,
    hour: "2-digit",
    minute: "2-digit",
    second,
    hourCycle: "h23",
  });
}

/** Each series has a name, a tone, and `of(epoch)`: its lowest, mean and highest value, if any. */
export function lineChart(title, epochs, series, width, height) {
  const values = series.flatMap(({ of }) => epochs.flatMap((epoch) => of(epoch) ?? []));
  const { left, right, floor, y, shapes } = valueAxis(values, width, height);
  const spanMs = epochs.at(-1).time - epochs[0].time;
  const x = (epoch) =>
    spanMs > 0 ? left + ((right - left) * (epoch.time - epochs[0].time)) / spanMs : right;
  const lines = series.map(({ of, tone, filled }) => {
    const runs = [[]];
    for (const epoch of epochs) of(epoch) ? runs.at(-1).push(epoch) : runs.push([]);
    return svg(
      "g",
      { class: tone },
      runs
        .filter((run) => run.length)
        .map((run) => {
          const edge = (index) =>
            run.map((epoch) => [x(epoch), y(filled && !index ? 0 : of(epoch)[index])]);
          const [cx, cy] = edge(1).at(-1);
          return [
            svg("polygon", { class: "band", points: [...edge(2), ...edge(0).reverse()].join(" ") }),
            svg("polyline", { class: "line", points: edge(1).join(" ") }),
            svg("circle", { cx, cy, r: 3 }),
          ];
        }),
    );
  });
  const times = [
    [epochs.at(-1), "end"],
    [epochs[0], "start"],
  ]
    .slice(0, spanMs > 0 ? 2 : 1)
    .map(([epoch, anchor]) =>
      svg("text", { x: x(epoch), y: height - 8, "text-anchor": anchor }, clockTime(epoch, spanMs)),
    );
  const cursor = svg("path", { class: "cursor" });
  let pointed = epochs.length;

  function point(index) {
    pointed = Math.max(0, Math.min(epochs.length - 1, index));
    const [epoch, box] = [epochs[pointed], chart.getBoundingClientRect()];
    cursor.setAttribute("d", `M${x(epoch)} ${EDGES.top}V${floor}`);
    showTip(
      box.left + x(epoch),
      box.top,
      `Epoch ${epoch.number} · ${clockTime(epoch, 0)}`,
      series.map(({ name, of }) => [name, of(epoch) && rangeText(of(epoch))]),
    );
  }

  function leave() {
    cursor.removeAttribute("d");
    hideTip();
  }

  const chart = svg(
    "svg",
    {
      width,
      height,
      role: "img",
      tabindex: 0,
      "aria-label": `${title} over ${counted(epochs.length, "epoch")}. Arrow keys step through them.`,
      "data-key": "chart",
      onpointerleave: leave,
      onblur: leave,
      onpointermove(event) {
        const distances = epochs.map((epoch) =>
          Math.abs(x(epoch) + chart.getBoundingClientRect().left - event.clientX),
        );
        point(distances.indexOf(least(distances)));
      },
      onkeydown(event) {
        if (event.key === "ArrowLeft" || event.key === "ArrowRight")
          point(pointed + (event.key === "ArrowLeft" ? -1 : 1));
      },
    },
    shapes,
    lines.reverse(),
    times,
    cursor,
  );
  return chart;
}

function rangeText([low, mean, high]) {
  return low < high ? `${number(mean, 3)} (${number(low, 3)} to ${number(high, 3)})` : number(mean);
}

/** Pairs of a name and an amount, as horizontal bars. */
export function barList(pairs) {
  const amounts = pairs.map(([, amount]) => amount);
  const write = alignedTo(amounts);
  return html(
    "div",
    { class: "bars" },
    pairs.map(([name, amount]) => [
      html("span", {}, name),
      html("span", {}, html("i", { style: { width: `${(100 * amount) / greatest(amounts)}%` } })),
      html("span", { class: "numeric" }, write(amount)),
    ]),
  );
}

/** How many nodes have each value. A few distinct values get a bar each; more are binned. */
export function histogram(title, values, write, width, height, edges) {
  const distinct = [...new Set(values.map((value) => +value.toPrecision(3)))].sort((a, b) => a - b);
  let bars = distinct.map((level) => ({
    name: write(level),
    count: values.filter((v) => +v.toPrecision(3) === level).length,
  }));
  edges ??= distinct.length > 7 ? ticks(distinct[0], distinct.at(-1), 8) : null;
  if (edges) {
    bars = edges
      .slice(1)
      .map((edge, index) => ({ name: `${write(edges[index])} to ${write(edge)}`, count: 0 }));
    for (const value of values)
      bars[
        Math.max(
          0,
          edges.slice(0, -1).findLastIndex((edge) => edge <= value),
        )
      ].count += 1;
  }
  const { left, right, floor, y, shapes } = valueAxis(
    bars.map((bar) => bar.count),
    width - 8,
    height,
    1,
  );
  const step = (right - left) / bars.length;
  const thickness = edges ? step - 2 : Math.min(44, step - 6);
  const columns = bars.map(({ name, count }, index) =>
    svg("rect", {
      x: left + step * (index + 0.5) - thickness / 2,
      y: y(count),
      width: thickness,
      height: floor - y(count),
      rx: 2,
      onpointermove: (event) =>
        showTip(event.clientX, event.clientY, name, [["Nodes", number(count, 7)]]),
      onpointerleave: hideTip,
    }),
  );
  const names = edges ? edges.map((edge) => write(edge)) : bars.map((bar) => bar.name);
  const every = Math.ceil((8 * greatest(names.map((name) => name.length)) + 8) / step);
  const axis = names.map(
    (name, index) =>
      index % every === 0 &&
      svg(
        "text",
        { x: left + step * (index + (edges ? 0 : 0.5)), y: height - 8, "text-anchor": "middle" },
        name,
      ),
  );
  const summary = bars.map(({ name, count }) => `${name}: ${count}`).join(", ");
  return svg(
    "svg",
    { width, height, role: "img", "aria-label": `${title}. ${summary}` },
    shapes,
    svg("g", { class: "accent" }, columns),
    axis,
  );
}

// Moving and zooming the picture, by mouse, touch and keyboard.

import { byId } from "./dom.js";

const MOST_ZOOM = 4096;
const KEY_STEP = 60;
const DRAG_STARTS_AT = 4;

export const camera = { zoom: 1, x: 0, y: 0 };
export const resetCamera = () => Object.assign(camera, { zoom: 1, x: 0, y: 0 });

/** `onMove` is called at most once a frame. `onPick` gets the element under a click that is no drag. */
export function steer(surface, onMove, onPick) {
  let frame, grip;

  function move(dx, dy) {
    camera.x += dx;
    camera.y += dy;
    surface.classList.toggle("zoomed", camera.zoom > 1);
    cancelAnimationFrame(frame);
    frame = requestAnimationFrame(onMove);
  }

  function zoom(factor, event) {
    const box = surface.getBoundingClientRect();
    const x = event ? event.clientX - box.left - box.width / 2 : 0;
    const y = event ? event.clientY - box.top - box.height / 2 : 0;
    const growth = Math.min(MOST_ZOOM, Math.max(0.5, camera.zoom * factor)) / camera.zoom;
    camera.zoom *= growth;
    move((camera.x - x) * (growth - 1), (camera.y - y) * (growth - 1));
  }

  function fit() {
    resetCamera();
    move(0, 0);
  }

  const keys = new Map([
    ["+", () => zoom(1.6)],
    ["=", () => zoom(1.6)],
    ["-", () => zoom(1 / 1.6)],
    ["0", fit],
    ["ArrowLeft", () => move(KEY_STEP, 0)],
    ["ArrowRight", () => move(-KEY_STEP, 0)],
    ["ArrowUp", () => move(0, KEY_STEP)],
    ["ArrowDown", () => move(0, -KEY_STEP)],
  ]);
  byId("zoom-in").onclick = keys.get("+");
  byId("zoom-out").onclick = keys.get("-");
  byId("zoom-fit").onclick = fit;
  surface.onkeydown = (event) => {
    if (!keys.has(event.key) || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    keys.get(event.key)();
  };
  surface.ondblclick = (event) => zoom(2, event);
  // A plain wheel scrolls the page. A pinch on a touchpad arrives with Ctrl.
  surface.addEventListener(
    "wheel",
    (event) => {
      if (!event.ctrlKey && !event.metaKey) return;
      event.preventDefault();
      zoom(Math.exp(-Math.max(-40, Math.min(40, event.deltaY)) / 100), event);
    },
    { passive: false },
  );

  surface.onpointerdown = (event) => {
    if (event.button || !event.isPrimary) return;
    grip = { x: event.clientX, y: event.clientY, target: event.target, dragged: false };
    surface.setPointerCapture(event.pointerId);
  };
  surface.onpointermove = (event) => {
    if (!grip || !event.isPrimary) return;
    const [dx, dy] = [event.clientX - grip.x, event.clientY - grip.y];
    if (!grip.dragged && Math.hypot(dx, dy) < DRAG_STARTS_AT) return;
    Object.assign(grip, { x: event.clientX, y: event.clientY, dragged: true });
    move(dx, dy);
  };
  surface.onpointerup = () => {
    if (grip && !grip.dragged) onPick(grip.target);
    grip = null;
  };
  surface.onpointercancel = () => (grip = null);
}

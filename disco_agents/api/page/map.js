// The map's view: zoom, panning, and choosing things by pointer or keyboard.

import { $, update } from "./dom.js";
import { drawHosts, drawLinks, drawPoint } from "./drawing.js";
import { arrange } from "./layout.js";

const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const LONGEST_HOP = 340;
const MOST_STRETCH = 2.2;

export function createMap(state, select) {
  const element = $("#map");
  let places = new Map();
  let view = { zoom: 1, x: 0, y: 0 };
  let targets = new Map();
  let active = null;

  function fit({ width, height }) {
    const shown = state.chart.points.map((point) => places.get(point.id));
    const [margin, room] = [shown.length > 40 ? [40, 26] : [140, 70], [width, height]];
    const axes = [0, 1].map((axis) => {
      const values = shown.map((place) => place[axis]);
      const [least, most] = [Math.min(...values), Math.max(...values)];
      const scale = Math.max(50, room[axis] - 2 * margin[axis]) / (most - least);
      return { middle: (least + most) / 2, scale: Math.min(LONGEST_HOP, scale) };
    });
    const limit = MOST_STRETCH * Math.min(axes[0].scale, axes[1].scale);
    return axes.map(({ middle, scale }) => ({ middle, scale: Math.min(scale, limit) * view.zoom }));
  }

  function draw() {
    if (!state.chart) return;
    const { points, links } = state.chart;
    places = arrange(points, links, places);
    const size = element.getBoundingClientRect();
    const [across, down] = fit(size);
    const roomEach = size.width * size.height * view.zoom ** 2;
    const dense = roomEach / points.length < 12000;
    const roomy = roomEach / points.length > 25000;
    const sparse = roomEach / links.length > 34000;
    const at = (id) => [
      Math.round(size.width / 2 + view.x + (places.get(id)[0] - across.middle) * across.scale),
      Math.round(size.height / 2 + view.y + (places.get(id)[1] - down.middle) * down.scale),
    ];
    targets = new Map();
    const { selected, path, backup } = state;
    const scene = { at, targets, active, selected, path, backup, area: state.status.area, dense, roomy, sparse };
    element.classList.toggle("dense", scene.dense);
    element.classList.toggle("meshed", links.length > 2.5 * points.length && !sparse);
    element.classList.toggle("focused", dense && [...selected].some((key) => key.startsWith("point ")));
    update(element, [
      ...drawLinks(scene, links),
      ...drawHosts(scene, state.chart, state.hosts ?? []),
      ...points.map((point) => drawPoint(scene, point)),
    ]);
    element.setAttribute("aria-activedescendant", element.querySelector(".active")?.id ?? "");
  }

  function zoom(factor, [x, y] = [0, 0]) {
    const level = Math.min(40, Math.max(0.5, view.zoom * factor));
    const change = level / view.zoom;
    view = { zoom: level, x: x + (view.x - x) * change, y: y + (view.y - y) * change };
    draw();
  }

  // Goes to the nearest thing in that direction, and keeps it in sight.
  function step([dx, dy]) {
    const { width, height } = element.getBoundingClientRect();
    const [x, y] = targets.get(active) ?? [((1 - dx) * width) / 2, ((1 - dy) * height) / 2];
    let least = Infinity;
    for (const [key, [tx, ty]] of targets) {
      const [ahead, aside] = [(tx - x) * dx + (ty - y) * dy, Math.abs((tx - x) * dy - (ty - y) * dx)];
      if (ahead > 0 && ahead + 2 * aside < least) [least, active] = [ahead + 2 * aside, key];
    }
    const [tx, ty] = targets.get(active) ?? [0, 0];
    if (tx < 0 || tx > width) view.x += width / 2 - tx;
    if (ty < 0 || ty > height) view.y += height / 2 - ty;
    draw();
  }

  element.addEventListener("keydown", (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (event.key in ARROWS) step(ARROWS[event.key]);
    else if (event.key === "Enter" || event.key === " ") select(active);
    else if (event.key === "Escape") select(null);
    else if (["+", "=", "-"].includes(event.key)) zoom(event.key === "-" ? 1 / 1.4 : 1.4);
    else return;
    event.preventDefault();
  });
  element.addEventListener("blur", () => {
    active = null;
    draw();
  });
  element.addEventListener("wheel", (event) => {
    event.preventDefault();
    const { left, top, width, height } = element.getBoundingClientRect();
    zoom(event.deltaY < 0 ? 1.15 : 1 / 1.15, [event.clientX - left - width / 2, event.clientY - top - height / 2]);
  }, { passive: false });

  // An update may replace the element between press and release, so a click is judged here.
  let press = null;
  element.addEventListener("pointerdown", (event) => {
    if (event.button) return;
    press = { key: event.target.closest("[data-key]")?.dataset.key ?? null, x: event.clientX, y: event.clientY };
    element.setPointerCapture(event.pointerId);
  });
  element.addEventListener("pointermove", ({ clientX: x, clientY: y }) => {
    if (!press || (!press.dragged && Math.hypot(x - press.x, y - press.y) < 4)) return;
    view = { ...view, x: view.x + x - press.x, y: view.y + y - press.y };
    press = { dragged: true, x, y };
    draw();
  });
  element.addEventListener("pointerup", () => press && !press.dragged && select(press.key));
  element.addEventListener("lostpointercapture", () => (press = null));

  $("#zoom-in").addEventListener("click", () => zoom(1.4));
  $("#zoom-out").addEventListener("click", () => zoom(1 / 1.4));
  $("#arrange").addEventListener("click", () => {
    [places, view] = [new Map(), { zoom: 1, x: 0, y: 0 }];
    draw();
  });
  new ResizeObserver(draw).observe(element);
  return draw;
}

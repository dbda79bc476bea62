// Turns the node's chart into SVG. `scene.at` gives a point's place on the screen.

import { address, byName, count, linkState, marks, percent, svg } from "./dom.js";

const BADGES = { failed: "✕", drained: "D", impaired: "!", weak: "W" };
const HOSTS_PER_POINT = 6;
const BOW = 16;

const round = (number) => Math.round(number * 10) / 10;

function grouped(items, keyOf) {
  const groups = new Map();
  for (const item of items) {
    if (!groups.has(keyOf(item))) groups.set(keyOf(item), []);
    groups.get(keyOf(item)).push(item);
  }
  return groups;
}

function option(scene, key, classes, label, [x, y], ...children) {
  const selected = scene.selected.has(key);
  const states = [selected && "selected", scene.active === key && "active"];
  scene.targets.set(key, [x, y]);
  const attributes = { role: "option", id: `at-${key.replaceAll(" ", "")}`, "data-key": key, "aria-selected": `${selected}` };
  const names = [...classes, ...states].filter(Boolean).join(" ");
  return svg("g", { ...attributes, class: names }, svg("title", {}, label), ...children);
}

export function drawLinks(scene, links) {
  const bundles = grouped(links, (link) => [link.a, link.b].sort().join(" "));
  const lanes = [...bundles.values()].flatMap((bundle) =>
    bundle.map((link, index) => [link, (index - (bundle.length - 1) / 2) * (link.a < link.b ? 1 : -1)]),
  );
  // What needs attention lies on top.
  const rank = ([link]) => (marks(link).length ? 2 : link.load >= 0.5 ? 1 : 0);
  return lanes.sort((a, b) => rank(a) - rank(b)).map(([link, lane]) => drawLink(scene, link, lane));
}

function drawLink(scene, link, lane) {
  const [[ax, ay], [bx, by]] = [scene.at(link.a), scene.at(link.b)];
  const length = Math.hypot(bx - ax, by - ay) || 1;
  const bow = lane * Math.min(BOW, length / 6);
  const [cx, cy] = [(ax + bx) / 2 - (2 * bow * (by - ay)) / length, (ay + by) / 2 + (2 * bow * (bx - ax)) / length];
  const along = (t) => [[ax, cx, bx], [ay, cy, by]].map(([a, c, b]) => round((1 - t) ** 2 * a + 2 * t * (1 - t) * c + t * t * b));
  const d = `M${ax} ${ay}Q${round(cx)} ${round(cy)} ${bx} ${by}`;
  const wire = svg("path", { class: "wire", d });
  if (link.kind === "tree") return svg("g", { class: "tree" }, wire);

  const [mark] = marks(link);
  const [x, y] = along(mark && !scene.sparse ? 0.42 : 0.5); // Links tend to cross at their middles.
  const tone = link.load == null ? "" : link.load > 0.8 ? "full" : link.load >= 0.5 ? "busy" : "calm";
  const classes = ["link", link.failed ? "failed" : link.drained ? "drained" : tone];
  classes.push([link.a, link.b].some((end) => scene.selected.has(`point ${end}`)) && "near");
  classes.push(scene.path.has(link.id) && "on-path", scene.backup.has(link.id) && !scene.path.has(link.id) && "on-backup");
  // Beside the line: above it or, if it is upright, to its right.
  const side = bx > ax || (bx === ax && by > ay) ? 1 : -1;
  const [nx, ny] = [(side * (by - ay)) / length, (side * (ax - bx)) / length];
  const caption = (text, [x, y]) =>
    svg("text", { class: "small", x: round(x + nx * (8 + 3.2 * text.length)), y: round(y + ny * 13) }, text);
  const ports = link.ports.filter((port) => scene.sparse && port.startsWith(`${scene.area}/`));
  const inset = Math.min(0.3, 44 / length);
  return option(
    scene, `link ${link.id}`, classes, `Link ${link.id}: ${linkState(link)}, load ${percent(link.load)}`, [x, y],
    svg("path", { class: "halo", d }),
    svg("path", { class: "halo second", d }),
    wire,
    ports.map((port, end) => caption(port.split(":")[1], along(end ? 1 - inset : inset))),
    mark
      ? svg("g", { class: `badge ${mark}` }, svg("circle", { cx: x, cy: y, r: 8 }), svg("text", { x, y }, BADGES[mark]))
      : scene.sparse && link.load >= 0.01 && caption(percent(link.load), [x, y]),
  );
}

function box(scene, point) {
  const name = point.kind === "switch" ? point.id.split("/")[1] : point.kind === "segment" ? "LAN" : point.id;
  const shortId = point.kind === "switch" && name.length > 6 ? `…${name.slice(-5)}` : name;
  const label = point.kind === "rooter" || (point.kind === "area" && !scene.dense) ? `${point.kind} ${name}` : shortId;
  const small = scene.dense && point.kind === "switch";
  const height = small ? 15 : point.kind === "switch" || scene.dense ? 24 : 36;
  return { label, height, width: Math.max(height, label.length * (small ? 6 : 8) + (small ? 5 : height / 2 + 4)) };
}

export function drawPoint(scene, point) {
  const [[x, y], { label, width, height }] = [scene.at(point.id), box(scene, point)];
  const rx = point.kind === "area" ? height / 2 : 4;
  return option(
    scene, `point ${point.id}`, ["point", point.kind, point.state, point.id === scene.area && "self"],
    `${point.kind} ${point.id}: ${point.state}`, [x, y],
    svg("rect", { x: round(x - width / 2), y: round(y - height / 2), width, height, rx }),
    svg("text", { x, y }, label),
  );
}

// Hosts fan out in the widest gap between their point's links.
export function drawHosts(scene, { points, links }, hosts) {
  const homes = grouped(hosts, (host) => (host.area === scene.area ? `${host.area}/${host.switch}` : host.area));
  const rays = grouped(links.flatMap(({ a, b }) => [[a, b], [b, a]]), ([from]) => from);
  return points.flatMap((point) => {
    const all = (homes.get(point.id) ?? []).sort((a, b) => byName(address(a), address(b)));
    const shown = all.length > HOSTS_PER_POINT ? [] : all;
    const [[x, y], { width, height }] = [scene.at(point.id), box(scene, point)];
    const angles = (rays.get(point.id) ?? []).map(([, to]) => Math.atan2(scene.at(to)[1] - y, scene.at(to)[0] - x));
    const [middle, gap] = widestGap(angles);
    const place = (angle, beyond) => [
      round(x + Math.cos(angle) * (width / 2 + beyond)),
      round(y + Math.sin(angle) * (height / 2 + beyond)),
    ];
    const caption = (text, angle, beyond) => {
      const [tx, ty] = place(angle, beyond);
      return svg("text", { class: "small", x: round(tx + Math.cos(angle) * text.length * 3), y: ty }, text);
    };
    if (all.length > shown.length) return scene.dense ? [] : [caption(count(all.length, "host"), middle, 12)];
    return shown.map((host, index) => {
      const angle = middle + (index - (shown.length - 1) / 2) * Math.min(0.8, gap / (shown.length + 1));
      const reach = scene.dense ? 7 : 24;
      const [cx, cy] = place(angle, reach);
      const key = `host ${host.mac}`;
      return option(
        scene, key, ["host"], `Host ${address(host)}, ${host.mac}`, [cx, cy],
        svg("line", { x1: x, y1: y, x2: cx, y2: cy }),
        svg("circle", { cx, cy, r: scene.dense ? 2.5 : 5 }),
        svg("circle", { class: "reach", cx, cy, r: scene.dense ? 5 : 10 }),
        ((scene.roomy && shown.length <= 4) || scene.selected.has(key)) && caption(address(host), angle, reach + 13),
      );
    });
  });
}

function widestGap(angles) {
  if (!angles.length) return [Math.PI / 2, 2 * Math.PI];
  angles.sort((a, b) => a - b);
  const gaps = angles.map((angle, at) => [angle, (angles[at + 1] ?? angles[0] + 2 * Math.PI) - angle]);
  const [start, width] = gaps.reduce((a, b) => (b[1] > a[1] ? b : a));
  return [start + width / 2, width];
}

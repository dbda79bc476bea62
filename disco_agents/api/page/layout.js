// Places points so that their distances resemble their hop counts (stress majorisation), or a Clos fabric in tiers.
// Nothing is random: one graph always gives one picture.

import { tiers } from "./tiers.js";

const WORK = 4e7;
const PERSONAL_SPACE = 0.62;
const FEW_NEW = 0.2;

// Returns a map from id to [x, y]. A few new points find room among the `known` ones, which stay.
export function arrange(points, links, known) {
  const rooters = points.filter((point) => point.kind === "rooter").map((point) => point.id);
  const ids = points.map((point) => point.id).filter((id) => !rooters.includes(id));
  const fresh = ids.filter((id) => !known.has(id)).length;
  if (!fresh && rooters.every((id) => known.has(id))) return known;
  const distances = hops(ids, links);
  const pinned = ids.map((id) => fresh <= FEW_NEW * ids.length && known.get(id));
  let places = !pinned.some(Boolean) && tiers(ids, distances);
  if (!places) {
    places = pinned.some(Boolean) ? beside(pinned, distances) : projection(distances);
    relax(places, distances, pinned);
    if (!pinned.some(Boolean)) layFlat(places, rooters.length ? 0.55 : 1);
  }
  const result = new Map(ids.map((id, index) => [id, places[index]]));
  stackRooters(rooters, links, result);
  return result;
}

function hops(ids, links) {
  const index = new Map(ids.map((id, at) => [id, at]));
  const neighbours = ids.map(() => []);
  for (const link of links) {
    const [a, b] = [index.get(link.a), index.get(link.b)];
    if (a === undefined || b === undefined) continue;
    neighbours[a].push(b);
    neighbours[b].push(a);
  }
  let longest = 0;
  const rows = ids.map((_, start) => {
    const row = new Float32Array(ids.length).fill(-1);
    const queue = [start];
    row[start] = 0;
    for (const at of queue) {
      longest = Math.max(longest, row[at]);
      for (const next of neighbours[at]) {
        if (row[next] >= 0) continue;
        row[next] = row[at] + 1;
        queue.push(next);
      }
    }
    return row;
  });
  return rows.map((row) => row.map((distance) => (distance < 0 ? longest + 1 : distance)));
}

// Breaks ties between points that the graph cannot tell apart.
const nudge = (index) => [0.1 * Math.cos(index * 2.4), 0.1 * Math.sin(index * 2.4)];

// The start: each axis runs between two points that lie far apart.
function projection(distances) {
  if (!distances.length) return [];
  const best = (score) => distances.reduce((top, _, at) => (score(at) > score(top) ? at : top), 0);
  const west = distances[best((at) => distances[0][at])];
  const east = distances[best((at) => west[at])];
  const north = distances[best((at) => Math.min(west[at], east[at]))];
  const south = distances[best((at) => north[at] + Math.min(west[at], east[at]))];
  return distances.map((_, at) => [west[at] - east[at] + nudge(at)[0], north[at] - south[at] + nudge(at)[1]]);
}

function beside(pinned, distances) {
  const anchors = [...pinned.keys()].filter((at) => pinned[at]);
  return pinned.map((place, at) => {
    if (place) return place;
    const nearest = anchors.reduce((a, b) => (distances[at][b] < distances[at][a] ? b : a));
    return pinned[nearest].map((value, axis) => value + nudge(at)[axis]);
  });
}

function relax(places, distances, pinned) {
  const rounds = Math.max(6, Math.min(300, WORK / places.length ** 2));
  for (let round = 0; round < rounds; round++) {
    const crowdingCounts = round > rounds / 2;
    places.forEach((place, at) => {
      if (pinned[at]) return;
      let [x, y, total] = [0, 0, 0];
      for (let other = 0; other < places.length; other++) {
        if (other === at) continue;
        const dx = place[0] - places[other][0];
        const dy = place[1] - places[other][1];
        const length = Math.sqrt(dx * dx + dy * dy) || 1e-6;
        const crowded = crowdingCounts && length < PERSONAL_SPACE;
        const wanted = crowded ? PERSONAL_SPACE * 1.15 : distances[at][other];
        const weight = crowded ? 12 : 1 / (wanted * wanted);
        x += weight * (places[other][0] + (wanted * dx) / length);
        y += weight * (places[other][1] + (wanted * dy) / length);
        total += weight;
      }
      if (total) place.splice(0, 2, x / total, y / total);
    });
  }
}

// Turns the picture so that its long side is level, as a screen's is, and makes room for rooters.
function layFlat(places, squeeze) {
  const mean = (of) => places.reduce((sum, place) => sum + of(place), 0) / places.length;
  const [cx, cy] = [mean(([x]) => x), mean(([, y]) => y)];
  const spread = mean(([x, y]) => (x - cx) ** 2 - (y - cy) ** 2);
  const angle = Math.atan2(2 * mean(([x, y]) => (x - cx) * (y - cy)), spread) / 2;
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  for (const place of places) {
    const [x, y] = [place[0] - cx, place[1] - cy];
    place.splice(0, 2, x * cos + y * sin, (y * cos - x * sin) * squeeze);
  }
}

// Each tier of rooters gets a row above the areas, and each rooter a place over its children.
function stackRooters(rooters, links, places) {
  const ys = [0, ...[...places.values()].map(([, y]) => y)];
  const top = Math.min(...ys);
  const step = Math.max(0.5, (Math.max(...ys) - top) / 3);
  let waiting = rooters;
  for (let tier = 1; waiting.length; tier++) {
    const children = (id) => links.filter((link) => link.kind === "tree" && link.a === id).map((link) => link.b);
    const ready = waiting.filter((id) => children(id).every((child) => places.has(child)));
    const row = (ready.length ? ready : waiting).map((id) => {
      const xs = children(id).map((child) => places.get(child)?.[0] ?? 0);
      return [id, xs.reduce((sum, x) => sum + x, 0) / (xs.length || 1)];
    });
    let least = -Infinity;
    for (const [id, x] of row.sort((a, b) => a[1] - b[1])) {
      least = Math.max(least + PERSONAL_SPACE, x);
      places.set(id, [least, top - tier * step]);
    }
    waiting = waiting.filter((id) => !places.has(id));
  }
}

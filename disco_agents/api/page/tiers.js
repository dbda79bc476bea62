// Leaf-spine and fat-tree fabrics are drawn in rows, as engineers draw them.

const MOST_TIERS = 4;
const STAGGER_ABOVE = 28;

// Returns each point's place, or null if the switches are no such fabric.
// Its sign is leaves that share all their uplinks, and no link within a tier.
export function tiers(ids, distances) {
  const switches = [...ids.keys()].filter((at) => /\/\d+$/.test(ids[at]));
  const uplinks = ids.map((_, at) => switches.filter((other) => distances[at][other] === 1));
  const alike = new Map();
  for (const at of switches) alike.set(`${uplinks[at]}`, (alike.get(`${uplinks[at]}`) ?? 0) + 1);
  const twins = switches.filter((at) => uplinks[at].length > 1 && alike.get(`${uplinks[at]}`) > 1);
  if (twins.length < Math.max(5, switches.length / 3)) return null;

  const fewest = Math.min(...twins.map((at) => uplinks[at].length));
  const leaves = switches.filter((at) => uplinks[at].length <= fewest);
  const tier = ids.map((_, at) => Math.min(...leaves.map((leaf) => distances[at][leaf])));
  const top = Math.max(...switches.map((at) => tier[at]));
  if (top >= MOST_TIERS || switches.some((at) => uplinks[at].some((other) => tier[other] === tier[at]))) return null;

  const rows = Array.from({ length: top + 1 }, (_, level) => switches.filter((at) => tier[at] === level));
  rows.push([...ids.keys()].filter((at) => !switches.includes(at)));
  const width = Math.max(...rows.map((row) => row.length));
  const rise = Math.max(2, width / 5);
  const places = [];
  rows.forEach((row, level) => {
    const below = (at) => uplinks[at].filter((other) => places[other]).map((other) => places[other][0]);
    const middle = (xs) => xs.reduce((sum, x) => sum + x, 0) / (xs.length || 1);
    const pull = new Map(row.map((at) => [at, level ? middle(below(at)) : uplinks[at][0]]));
    row.sort((a, b) => pull.get(a) - pull.get(b) || ids[a].localeCompare(ids[b], "en", { numeric: true }));
    row.forEach((at, index) => {
      const stagger = row.length > STAGGER_ABOVE ? (index % 2) * 0.09 : 0;
      places[at] = [((index + 0.5) * width) / row.length, (stagger - level) * rise];
    });
  });
  return places;
}

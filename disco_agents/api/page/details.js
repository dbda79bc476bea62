// The side panel: what is selected, and the path between two hosts.

import { $, count, duration, html, linkState, milliseconds, percent, rate, svg, update, yesNo } from "./dom.js";
import { call } from "./node.js";
import { change } from "./tables.js";

const HISTORY_SPAN = 300;

const facts = (pairs) =>
  html("dl", {}, Object.entries(pairs).flatMap(([name, value]) => [html("dt", {}, name), html("dd", {}, value ?? "–")]));

function graph(title, samples, keys, format) {
  const peak = Math.max(0, ...samples.flatMap((sample) => keys.map((key) => sample[key] ?? 0)));
  const span = Math.min(HISTORY_SPAN, Math.ceil((samples[0]?.age || 1) / 60) * 60);
  const lines = keys.map((key) => {
    const known = samples.filter((sample) => sample[key] != null);
    const points = known.map((sample) => `${100 - (100 * sample.age) / span},${38 - (34 * sample[key]) / (peak || 1)}`);
    return svg("polyline", { points: points.join(" ") });
  });
  const caption = html("figcaption", {}, `${title}, ${span / 60} min: peak ${format(peak)}`);
  return html("figure", {}, caption, svg("svg", { viewBox: "0 0 100 40", preserveAspectRatio: "none" }, lines));
}

export function createDetails(state) {
  const outcome = html("output", { role: "status" });
  let history = { key: null, at: 0, samples: [] };

  function drainButton(what, place) {
    const [dpid, port] = place.split("/")[1].split(":");
    const drained = state.drains.some((drain) => drain.switch === dpid && `${drain.port ?? ""}` === (port ?? ""));
    const onclick = () => change(drained ? "DELETE" : "PUT", ["drains", dpid, port], () => "", undefined, outcome);
    return html("button", { class: "writes", "data-place": place, onclick }, `${drained ? "Undrain" : "Drain"} ${what}`);
  }

  async function fetchHistory(port) {
    if (history.key === port && Date.now() - history.at < 1900) return;
    const asked = (history = { key: port, at: Date.now(), samples: history.key === port ? history.samples : [] });
    asked.samples = await call("GET", `ui/history/${port.split("/")[1].replace(":", "/")}`).catch(() => asked.samples);
    draw();
  }

  function ofLink(link) {
    const own = link.ports[0]?.startsWith(`${state.status.area}/`);
    const head = [html("h2", {}, `Link ${link.id}`)];
    if (!own) return [...head, facts({ State: linkState(link) }), html("p", { class: "hint" }, "The areas at its ends measure it.")];
    fetchHistory(link.ports[0]);
    return [
      ...head,
      facts({
        State: `${linkState(link)} (${link.kind})`,
        Load: link.capacity ? `${percent(link.load)} of ${rate(link.capacity)}` : null,
        "Out, in": `${rate(link.tx)}, ${rate(link.rx)}`,
        "Latency, loss": `${milliseconds(link.latency_ms)}, ${percent(link.loss)}`,
      }),
      graph("Out (blue), in (green)", history.samples, ["tx_rate", "rx_rate"], rate),
      graph("Latency", history.samples, ["latency"], duration),
      !link.failed && drainButton("link", link.ports[0]),
    ];
  }

  function ofPoint(point) {
    const view = state.switches.find((each) => `${state.status.area}/${each.dpid}` === point.id);
    const links = state.chart.links.filter((link) => link.kind !== "tree" && [link.a, link.b].includes(point.id));
    const own = view && {
      "Datapath id": BigInt(view.dpid).toString(16).padStart(16, "0"),
      Address: view.address,
      Rules: `${view.rules}${view.synced ? "" : ", not confirmed"}`,
      Protected: yesNo(view.protected),
    };
    const title = `${point.kind[0].toUpperCase()}${point.kind.slice(1)} ${point.id}`;
    const failed = links.filter((link) => link.failed).length;
    const summary = { State: point.state, Links: `${links.length - failed} up, ${failed} failed`, ...own };
    return [html("h2", {}, title), facts(summary), view && drainButton("switch", point.id)];
  }

  const ofHost = (host) => [
    html("h2", {}, `Host ${host.mac}`),
    facts({ Addresses: host.ips.join(", ") || null, "Attached at": `${host.area}/${host.switch}:${host.port}` }),
    state.selected.size === 1 && html("p", { class: "hint" }, "Select a second host to see the path to it."),
  ];

  function draw() {
    const key = [...state.selected].at(-1);
    const link = state.chart.links.find((each) => `link ${each.id}` === key);
    const point = state.chart.points.find((each) => `point ${each.id}` === key);
    const host = state.hosts.find((each) => `host ${each.mac}` === key);
    const hint = html("p", { class: "hint" }, "Select a link for its load and latency, or two hosts for their path and its backup.");
    update($("#details"), [...(link ? ofLink(link) : point ? ofPoint(point) : host ? ofHost(host) : [hint]), outcome]);
  }
  return draw;
}

// Returns a function that traces a pair, or with no argument the last pair again, or with null none.
export function createRoute(state, redraw) {
  const output = $("#trace output");
  let [pair, assumed, turn, waiting] = [null, null, 0, false];

  const portsOf = (trace) => trace.hops.flatMap((hop) => [hop.in_port, hop.out_port].map((port) => `${hop.area}/${hop.switch}:${port}`));
  const linksOf = (trace) => {
    const ports = new Set(trace ? portsOf(trace) : []);
    return new Set(state.chart.links.filter((link) => link.ports?.some((port) => ports.has(port))).map((link) => link.id));
  };
  const inWords = (trace) =>
    trace.hops.map((hop) => `${hop.area}/${hop.switch}`).join(" > ") + (trace.delivered ? "" : ` ✕ lost: ${trace.lost.reason}`);

  async function trace(wanted = pair) {
    if (wanted === pair && (!pair || waiting)) return;
    if (wanted !== pair) assumed = null;
    pair = wanted;
    const mine = ++turn;
    waiting = true;
    let [primary, backup, exits, problem] = [null, null, [], ""];
    try {
      const ask = (more) => call("GET", `v1/trace?${new URLSearchParams({ ...wanted, ...more })}`);
      primary = wanted && (await ask());
      exits = primary?.hops.slice(0, -1).map((hop) => `${hop.area}/${hop.switch}:${hop.out_port}`) ?? [];
      if (!exits.includes(assumed)) assumed = exits[0];
      backup = assumed && (await ask({ without: assumed }));
    } catch (error) {
      problem = error.message;
    }
    if (mine !== turn) return;
    waiting = false;
    [output.className, output.value] = ["error", problem];
    [state.path, state.backup] = [linksOf(primary), linksOf(backup)];
    const onchange = ({ target }) => {
      [assumed, waiting] = [target.value, false];
      trace();
    };
    const options = exits.map((port) => html("option", { selected: port === assumed }, port));
    update($("#route"), [
      primary && html("p", { id: "primary" }, html("b", {}, `Path, ${count(primary.hops.length, "switch", "switches")}: `), inWords(primary)),
      backup && html("label", { class: "inline" }, "If the link fails at", html("select", { onchange }, options)),
      backup && html("p", { id: "backup" }, html("b", {}, "Backup: "), inWords(backup)),
    ]);
    redraw();
  }
  return trace;
}

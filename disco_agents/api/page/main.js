import { createDetails, createRoute } from "./details.js";
import { $, address, count, html, update } from "./dom.js";
import { createMap } from "./map.js";
import { follow } from "./node.js";
import { createTables, onSubmit } from "./tables.js";

const RETRACE_PERIOD = 3000;
const MOST_SUGGESTIONS = 500;

// The node's sections arrive here by name, beside what the operator has chosen.
const state = { selected: new Set(), path: new Set(), backup: new Set() };
const parts = [drawHeader, createMap(state, select), createDetails(state), createTables(state, select)];
const trace = createRoute(state, draw);
let heardAt = null;
let tracedAt = 0;

function draw() {
  if (state.events) for (const part of parts) part();
}

function drawHeader() {
  const { status } = state;
  const title = `${status.role === "rooter" ? "Rooter" : "Area"} ${status.area}`;
  $("#title").textContent = title;
  document.title = `${title} · disco`;
  $("#facts").textContent = [
    state.simulated && "SIMULATED",
    `instance ${status.instance}`,
    status.standby ? `standby for ${status.leader ?? "no leader"}` : status.state,
    !status.standby && status.standbys.length && count(status.standbys.length, "standby"),
    status.parent && `under ${status.parent}`,
    status.role === "area" && count(status.switches, "switch", "switches"),
    count(status.hosts, "host"),
    `broker ${status.broker_connected ? "connected" : "NOT connected"}`,
    !state.writer && "read-only",
  ].filter(Boolean).join(" · ");
  document.body.classList.toggle("read-only", !state.writer);
  const standby = status.standby ? ["A standby controls no switch. The leader's page has the area's map."] : [];
  update($("#problems"), [...standby, ...status.problems].map((problem) => html("li", {}, problem)));
  update($("#addresses"), state.hosts.slice(0, MOST_SUGGESTIONS).map((host) => html("option", { value: address(host) })));
}

function select(key) {
  const [first] = state.selected;
  const pair = state.selected.size === 1 && first !== key && [first, key].every((each) => each?.startsWith("host "));
  state.selected = new Set(pair ? [first, key] : key ? [key] : []);
  const hosts = [...state.selected].map((each) => state.hosts.find((host) => `host ${host.mac}` === each));
  if (pair && hosts.every(Boolean)) {
    // An IP address alone may stand for several hosts, one in each VLAN.
    const [src, dst] = hosts.map((host) => (host.vlans.length ? host.mac : address(host)));
    for (const { elements } of [$("#trace"), $("#reserve")]) [elements.src.value, elements.dst.value] = [src, dst];
    trace({ src, dst });
  } else if (!key) trace(null);
  draw();
}

function showConnection(text) {
  if ($("#connection").textContent !== text) $("#connection").textContent = text;
  document.body.classList.toggle("lost", text !== "Live");
  $("#lost").hidden = text !== "Lost";
}

onSubmit("#trace", trace);
follow({
  heard(sections) {
    heardAt = new Date();
    Object.assign(state, sections);
    showConnection("Live");
    draw();
    if (state.events && heardAt - tracedAt > (sections.events ? RETRACE_PERIOD / 6 : RETRACE_PERIOD)) {
      tracedAt = heardAt;
      trace();
    }
  },
  lost(reason) {
    const since = heardAt ? ` What you see is from ${heardAt.toLocaleTimeString([], { hour12: false })}.` : "";
    const text = `No connection to the node.${since} Trying again. ${reason}`;
    if ($("#lost").textContent !== text) $("#lost").textContent = text;
    showConnection("Lost");
  },
  askForToken(refused) {
    const form = $("#login");
    showConnection("Locked");
    form.hidden = false;
    $("#login output").value = refused ? "The node refused that token." : "";
    form.elements.token.focus();
    return new Promise((resolve) => {
      form.onsubmit = (event) => {
        event.preventDefault();
        resolve(form.elements.token.value.trim());
        form.reset();
        form.hidden = true;
      };
    });
  },
});

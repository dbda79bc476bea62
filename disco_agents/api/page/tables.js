// The tables, and the forms that change things.

import { $, address, byName, duration, html, linkState, milliseconds, percent, rate, update, yesNo } from "./dom.js";
import { call } from "./node.js";

const MOST_ROWS = 200;
const LEVELS = { latency: duration, loss: percent, load: percent, rate };

const path = (...parts) => `v1/${parts.filter((part) => part != null).map(encodeURIComponent).join("/")}`;
const flagged = (text, bad) => (bad ? html("span", { class: "bad" }, text) : text);

export async function change(method, parts, done, body, output = $("#outcome")) {
  output.className = "";
  output.value = "Waiting for the node…";
  try {
    const warnings = [];
    const answer = await call(method, path(...parts), body, (text) => warnings.push(`Warning: ${text}`));
    output.className = warnings.length ? "error" : "";
    output.value = [done(answer), ...warnings].join(" ");
  } catch (error) {
    output.className = "error";
    output.value = error.message;
  }
}

const remover = (label, parts, done) =>
  html("button", { class: "writes", onclick: () => change("DELETE", parts, () => done) }, label);

function priority({ id, priority: now }) {
  const done = (view) => `${view.id} has priority ${view.priority}.`;
  const onchange = async ({ target }) => {
    const wanted = target.value;
    target.value = now;
    await change("PATCH", ["reservations", id], done, { priority: wanted });
  };
  const levels = [...Array(8).keys()].map((level) => html("option", { selected: level === now }, level));
  return html("select", { "aria-label": `Priority of ${id}`, onchange }, levels);
}

function describe(state, select) {
  const pick = (kind, id, label = id) => html("button", { class: "plain", onclick: () => select(`${kind} ${id}`) }, label);
  const level = (row, value) => (value == null ? "–" : (LEVELS[row.metric] ?? String)(value));
  return {
    links: {
      rows: state.chart.links.filter((link) => link.kind !== "tree").sort((a, b) => byName(a.id, b.id)),
      columns: ["Link", "Kind", "State", "Load", "Capacity", "Latency", "Loss", "Cost", "Protected"],
      cells: (row) => [
        pick("link", row.id), row.kind, flagged(linkState(row), row.failed), percent(row.load), rate(row.capacity),
        milliseconds(row.latency_ms), percent(row.loss), row.cost, yesNo(row.protected),
      ],
    },
    switches: {
      rows: state.switches,
      columns: ["Switch", "Address", "Connected", "Ports", "Rules", "Synced", "Protected", "Problem"],
      cells: (row) => [
        pick("point", `${state.status.area}/${row.dpid}`, row.dpid), row.address, flagged(yesNo(row.connected), !row.connected),
        row.ports, row.rules, yesNo(row.synced), yesNo(row.protected),
        row.writing ? "is being written to" : row.problem,
      ],
    },
    hosts: {
      rows: [...state.hosts].sort((a, b) => byName(address(a), address(b))),
      note: state.hosts.length < state.status.hosts && `The page holds ${state.hosts.length} of ${state.status.hosts} hosts; disco show hosts lists all.`,
      columns: ["MAC", "Addresses", "VLANs", "Attached at", "Moves"],
      cells: (row) => [pick("host", row.mac), row.ips.join(", "), row.vlans.join(", "), `${row.area}/${row.switch}:${row.port}`, row.mobility],
    },
    neighbours: {
      rows: state.neighbours,
      columns: ["Area", "State", "Links", "Broker", "Weak"],
      cells: (row) => [row.area, flagged(row.state, row.state !== "up"), row.links, row.broker, yesNo(row.weak)],
    },
    reservations: {
      rows: state.reservations.rows,
      error: state.reservations.error,
      note: state.reservations.silent.length && `No answer from area ${state.reservations.silent.join(", ")}: the list may lack some.`,
      columns: ["Id", "From", "To", "Bandwidth", "Priority", "State", "Areas", "Latency", "Note", ""],
      cells: (row) => [
        row.id, row.src, row.dst, rate(row.bandwidth) + (row.two_way ? " both ways" : ""), state.writer ? priority(row) : row.priority,
        flagged(row.state + (row.state === "active" && !row.enforced ? ", not enforced" : ""), !row.enforced),
        row.path.join(" > "), duration(row.latency), [row.history.at(-1)?.reason, ...row.warnings].join(". "),
        remover("Delete", ["reservations", row.id], `${row.id} is deleted.`),
      ],
    },
    thresholds: {
      rows: state.thresholds,
      columns: ["Name", "Metric", "Above", "Clear at", "Switch", "Port", "Set by", ""],
      cells: (row) => [
        row.name, row.metric, level(row, row.above), level(row, row.clear), row.switch ?? "all", row.port ?? "all", row.source,
        row.source === "api" ? remover("Delete", ["thresholds", row.name], `${row.name} is deleted.`) : " ",
      ],
    },
    drains: {
      rows: state.drains,
      columns: ["Switch", "Port", ""],
      cells: (row) => [row.switch, row.port ?? "all", remover("Undrain", ["drains", row.switch, row.port], "It is in use again.")],
    },
    agents: {
      rows: state.agents,
      columns: ["Name", "State", "Handled", "Errors", "Dropped", "Last error"],
      cells: (row) => [row.name, flagged(row.state, row.state === "failed"), row.handled, row.errors, row.dropped, row.last_error],
    },
    events: {
      rows: state.events,
      columns: ["Time", "Event", "Subject", "Detail"],
      cells: (row) => [
        new Date(row.time).toLocaleTimeString([], { hour12: false }),
        flagged(row.kind.replace("_", " "), /down|raised|failed/.test(row.kind)), row.subject, row.detail,
      ],
    },
  };
}

export function createTables(state, select) {
  let current = "links";

  function open(name) {
    current = name;
    $("#outcome").value = "";
    draw();
    $("[role=tab][aria-selected=true]").focus();
  }

  function draw() {
    const tables = describe(state, select);
    Object.entries(tables).forEach(([name, { rows, error }], index) => {
      const tab = $("#tabs").children[index] ?? $("#tabs").appendChild(html("button", { role: "tab", onclick: () => open(name) }));
      const label = name[0].toUpperCase() + name.slice(1) + (name === "events" || error ? "" : ` ${rows.length}`);
      if (tab.textContent !== label) tab.textContent = label;
      tab.setAttribute("aria-selected", name === current);
      tab.tabIndex = name === current ? 0 : -1;
    });
    for (const form of document.querySelectorAll("[data-tab]")) form.hidden = form.dataset.tab !== current;

    const { rows, columns, cells, note, error } = tables[current];
    const words = $("#search").value.toLowerCase().split(/\s+/);
    const matching = rows.map(cells).filter((row) => {
      const text = row.map((cell) => cell?.textContent ?? cell).join(" ").toLowerCase();
      return words.every((word) => text.includes(word));
    });
    update($("thead"), [html("tr", {}, columns.map((column) => html("th", { scope: "col" }, column)))]);
    fillRows(matching.slice(0, MOST_ROWS));
    const more = matching.length > MOST_ROWS && `The first ${MOST_ROWS} of ${matching.length}. Search to narrow them.`;
    const none = !matching.length && (rows.length ? "Nothing matches the search." : (error ?? `No ${current}.`));
    $("#note").textContent = [none, more, note].filter(Boolean).join(" ");
  }

  // Cell by cell, so that a changing figure does not take the focus from a button beside it.
  function fillRows(rows) {
    const present = new Map([...$("tbody").rows].map((row) => [row.dataset.id, row]));
    const lines = rows.map((cells) => {
      const id = [current, ...cells.slice(0, current === "drains" ? 2 : 1).map((cell) => cell.textContent ?? cell)].join(" ");
      const line = present.get(id) ?? html("tr", { "data-id": id });
      present.delete(id);
      update(line, cells.map((cell, column) => html("td", { "data-column": column }, cell == null || cell === "" ? "–" : cell)));
      return line;
    });
    update($("tbody"), lines);
  }

  $("#search").addEventListener("input", draw);
  $("#tabs").addEventListener("keydown", ({ key, target }) => {
    ({ ArrowLeft: target.previousElementSibling, ArrowRight: target.nextElementSibling })[key]?.click();
  });
  document.addEventListener("keydown", (event) => {
    if (event.key !== "/" || event.target.matches("input, select")) return;
    event.preventDefault();
    $("#search").focus();
  });
  onSubmit("#reserve", (fields) => change("POST", ["reservations"], (view) => `${view.id} is ${view.state}.`, fields));
  onSubmit("#threshold", ({ name, ...limit }) => change("PUT", ["thresholds", name], () => `${name} is set.`, limit));
  onSubmit("#drain", (fields) => change("PUT", ["drains", fields.switch, fields.port], () => "It is drained."));
  return draw;
}

export function onSubmit(selector, handle) {
  $(selector).addEventListener("submit", (event) => {
    event.preventDefault();
    const entries = [...new FormData(event.target)].map(([name, value]) => [name, value.trim()]);
    handle(Object.fromEntries(entries.filter(([, value]) => value)));
  });
}

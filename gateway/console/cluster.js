// The cluster's page: what needs attention, and how much of everything is reserved and used.

import { fill, make } from "./dom.js";
import { duration, percent, rate, size } from "./format.js";
import { addressOf } from "./playback.js";

/** @typedef {import("./dom.js").Child} Child */

/** @type {(part: number, text: string, isScarce?: boolean) => HTMLElement} */
function gauge(part, text, isScarce = true) {
  const level = make("div", isScarce && part > 0.9 ? "high" : "");
  level.style.width = percent(Math.min(part || 0, 1));
  return make("div", "gauge", make("span", "", text), make("div", "track", level));
}

/** @type {(used: number, all: number, unit: (value: number) => string, isScarce?: boolean) => Child} */
const share = (used, all, unit, isScarce) => (all ? gauge(used / all, `${unit(used)} of ${unit(all)}`, isScarce) : "");

/** @type {(word: string) => HTMLElement} */
function state(word) {
  const isWell = ["ok", "up", "recording"].includes(word);
  const isIll = ["down", "failed", "missing", "offline", "foreign", "incomplete"].includes(word);
  return make("span", `tag ${isWell ? "well" : isIll ? "missing" : ""}`, word);
}

/** @type {(title: string, headings: string[], rows: Child[][]) => Child} */
function table(title, headings, rows) {
  /** @type {(content: Child, column: number) => HTMLElement} */
  const cell = (content, column) => {
    const made = make("td", "", content);
    made.dataset.heading = headings[column];
    return made;
  };
  const head = make("thead", "", make("tr", "", ...headings.map((heading) => make("th", "", heading))));
  const body = make("tbody", "", ...rows.map((row) => make("tr", "", ...row.map(cell))));
  return rows.length > 0 && make("section", "card", make("h2", "", title), make("table", "", head, body));
}

/** @type {(value: string | number, label: string) => HTMLElement} */
const figure = (value, label) => make("div", "card figure", make("strong", "", value.toLocaleString()), make("span", "", label));

/** @type {(status: import("./api.js").Status) => Child[]} */
function sections(status) {
  const { nodes, disks, banks, streams, problems, repair, room } = status;
  /** @type {(device: import("./api.js").Device) => HTMLElement} */
  const place = (device) => make("div", "", make("div", "name", device.path), make("small", "", nodes.find((node) => node.id === device.node)?.url));
  /** @type {(url: string) => string[]} */
  const duties = (url) => (url === status.leader ? ["scheduler"] : status.standbys.includes(url) ? ["standby"] : []);
  const schedulers = [status.leader, ...status.standbys].filter((url) => nodes.every((node) => node.url !== url));
  const total = repair ? repair.done_bytes + repair.left_bytes : 0;
  const left = repair?.seconds_left ? `, ${duration(repair.seconds_left * 1000)} left` : "";
  return [
    make("header", "heading", make("h1", "", "Cluster")),
    problems.length > 0 && make("section", "card attention", make("h2", "", "Needs attention"), make("ul", "", ...problems.map((text) => make("li", "", text)))),
    make(
      "div",
      "figures",
      figure(streams.filter((stream) => stream.state === "recording").length, "recording"),
      figure(status.viewers, "viewing from the disks"),
      figure(status.missed_deadlines, "missed deadlines"),
      room && figure(room.cameras, `more cameras fit, at ${rate(room.bits_per_second)}`),
    ),
    repair && total > 0 && make("section", "card", make("h2", "", "Repair"), gauge(repair.done_bytes / total, `${size(repair.done_bytes)} of about ${size(total)}${left}`, false)),
    table("Nodes", ["Node", "State", "Roles", "Memory reserved", "Network reserved"], [
      ...schedulers.map((url) => [make("span", "name", url), state("up"), duties(url).join(), "", ""]),
      ...nodes.map(({ url, up, roles, limits, reserved }) => [
        make("span", "name", url),
        state(up ? "up" : "down"),
        [...duties(url), ...roles].join(", "),
        limits && reserved && share(reserved.memory_bytes, limits.memory_bytes, size),
        limits && reserved && share(reserved.network_bits_per_second, limits.network_bits_per_second, rate),
      ]),
    ]),
    // A full disk is the usual state of one that records.
    table("Disks", ["Disk", "State", "Space", "Time reserved", "Time used"], disks.map((disk) => [
      place(disk),
      state(disk.retirement ?? disk.state),
      share(disk.used_bytes, disk.capacity_bytes, size, false),
      gauge(disk.reserved_time, percent(disk.reserved_time)),
      gauge(disk.used_time, percent(disk.used_time), false),
    ])),
    table("Banks", ["Bank", "State", "Buffer", "Cache", "Time reserved"], banks.map((bank) => [
      place(bank),
      state(bank.state),
      share(bank.buffered_bytes, bank.buffer_bytes, size),
      make("div", "", share(bank.cached_bytes, bank.cache_bytes, size, false), bank.hit_rate !== null && make("small", "", `${percent(bank.hit_rate)} hits`)),
      gauge(bank.reserved_time, percent(bank.reserved_time)),
    ])),
    table("Streams", ["Stream", "State", "Rate", "Stored", "Will keep"], streams.map((stream) => [
      make("div", "", make("a", { href: addressOf([stream.name]), className: "name" }, stream.name), make("small", "", [stream.redundancy === "none" ? "one copy" : stream.redundancy, ...stream.layers.map((layer) => layer.label)].join(" · "))),
      state(stream.state),
      rate(stream.bits_per_second),
      size(stream.layers.reduce((sum, layer) => sum + layer.stored_bytes, stream.stored_bytes)),
      stream.forecast_days !== null && duration(stream.forecast_days * 86400e3),
    ])),
  ];
}

/**
 * @param {import("./api.js").Status} status
 * @returns {import("./main.js").Page}
 */
export function cluster(status) {
  const element = make("section", "cluster", ...sections(status));
  // Not while a command or a path is being selected, to be copied.
  return { element, update: (latest) => void (getSelection()?.isCollapsed !== false && fill(element, ...sections(latest))) };
}

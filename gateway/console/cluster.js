// The cluster page: what needs attention, and how much of each resource is reserved and used.

import { make, setChildren } from "./dom.js";
import { duration, percent, rate, size } from "./format.js";
import { addressOf } from "./playback.js";

/** @typedef {import("./dom.js").Child} Child */

/**
 * A labelled bar that is filled to `part`, from 0 to 1.
 * @type {(part: number, text: string, warnsWhenHigh?: boolean) => HTMLElement}
 */
function gauge(part, text, warnsWhenHigh = true) {
  const level = make("div", warnsWhenHigh && part > 0.9 ? "high" : "");
  level.style.width = percent(Math.min(part || 0, 1));
  return make("div", "gauge", make("span", "", text), make("div", "track", level));
}

/**
 * A gauge of `used` out of `all`, or nothing if `all` is 0.
 * @type {(used: number, all: number, unit: (value: number) => string, warnsWhenHigh?: boolean) => Child}
 */
const usageGauge = (used, all, unit, warnsWhenHigh) =>
  all ? gauge(used / all, `${unit(used)} of ${unit(all)}`, warnsWhenHigh) : "";

/**
 * A state's name, coloured by whether it is healthy.
 * @type {(word: string) => HTMLElement}
 */
function stateTag(word) {
  const isHealthy = ["ok", "up", "recording"].includes(word);
  const isFaulty = ["down", "failed", "missing", "offline", "foreign", "incomplete"].includes(word);
  return make("span", `tag ${isHealthy ? "well" : isFaulty ? "missing" : ""}`, word);
}

/**
 * A table in a card, or nothing if there are no rows.
 * @type {(title: string, headings: string[], rows: Child[][]) => Child}
 */
function table(title, headings, rows) {
  /** @type {(content: Child, column: number) => HTMLElement} */
  const cell = (content, column) => {
    const made = make("td", "", content);
    made.dataset.heading = headings[column];
    return made;
  };
  const head = make(
    "thead",
    "",
    make("tr", "", ...headings.map((heading) => make("th", "", heading))),
  );
  const body = make("tbody", "", ...rows.map((row) => make("tr", "", ...row.map(cell))));
  return (
    rows.length > 0 && make("section", "card", make("h2", "", title), make("table", "", head, body))
  );
}

/**
 * A card with one large number.
 * @type {(value: string | number, label: string) => HTMLElement}
 */
const statistic = (value, label) =>
  make("div", "card figure", make("strong", "", value.toLocaleString()), make("span", "", label));

/**
 * Builds the page's content from a status.
 * @type {(status: import("./api.js").Status) => Child[]}
 */
function sections(status) {
  const { nodes, disks, banks, streams, problems, repair, room } = status;
  /** @type {(device: import("./api.js").Device) => HTMLElement} */
  const deviceCell = (device) =>
    make(
      "div",
      "",
      make("div", "name", device.path),
      make("small", "", nodes.find((node) => node.id === device.node)?.url),
    );
  /** @type {(url: string) => string[]} */
  const schedulerRoles = (url) =>
    url === status.leader ? ["scheduler"] : status.standbys.includes(url) ? ["standby"] : [];
  const schedulers = [status.leader, ...status.standbys].filter((url) =>
    nodes.every((node) => node.url !== url),
  );
  const total = repair ? repair.done_bytes + repair.left_bytes : 0;
  const left = repair?.seconds_left ? `, ${duration(repair.seconds_left * 1000)} left` : "";
  return [
    make("header", "heading", make("h1", "", "Cluster")),
    problems.length > 0 &&
      make(
        "section",
        "card attention",
        make("h2", "", "Needs attention"),
        make("ul", "", ...problems.map((text) => make("li", "", text))),
      ),
    make(
      "div",
      "figures",
      statistic(streams.filter((stream) => stream.state === "recording").length, "recording"),
      statistic(status.viewers, "viewing from the disks"),
      statistic(status.missed_deadlines, "missed deadlines"),
      room && statistic(room.cameras, `more cameras fit, at ${rate(room.bits_per_second)}`),
    ),
    repair &&
      total > 0 &&
      make(
        "section",
        "card",
        make("h2", "", "Repair"),
        gauge(
          repair.done_bytes / total,
          `${size(repair.done_bytes)} of about ${size(total)}${left}`,
          false,
        ),
      ),
    table(
      "Nodes",
      ["Node", "State", "Roles", "Memory reserved", "Network reserved"],
      [
        ...schedulers.map((url) => [
          make("span", "name", url),
          stateTag("up"),
          schedulerRoles(url).join(),
          "",
          "",
        ]),
        ...nodes.map(({ url, up, roles, limits, reserved }) => [
          make("span", "name", url),
          stateTag(up ? "up" : "down"),
          [...schedulerRoles(url), ...roles].join(", "),
          limits && reserved && usageGauge(reserved.memory_bytes, limits.memory_bytes, size),
          limits &&
            reserved &&
            usageGauge(reserved.network_bits_per_second, limits.network_bits_per_second, rate),
        ]),
      ],
    ),
    // A recording disk is normally full, so its space is never shown as a warning.
    table(
      "Disks",
      ["Disk", "State", "Space", "Time reserved", "Time used"],
      disks.map((disk) => [
        deviceCell(disk),
        stateTag(disk.retirement ?? disk.state),
        usageGauge(disk.used_bytes, disk.capacity_bytes, size, false),
        gauge(disk.reserved_time, percent(disk.reserved_time)),
        gauge(disk.used_time, percent(disk.used_time), false),
      ]),
    ),
    table(
      "Banks",
      ["Bank", "State", "Buffer", "Cache", "Time reserved"],
      banks.map((bank) => [
        deviceCell(bank),
        stateTag(bank.state),
        usageGauge(bank.buffered_bytes, bank.buffer_bytes, size),
        make(
          "div",
          "",
          usageGauge(bank.cached_bytes, bank.cache_bytes, size, false),
          bank.hit_rate !== null && make("small", "", `${percent(bank.hit_rate)} hits`),
        ),
        gauge(bank.reserved_time, percent(bank.reserved_time)),
      ]),
    ),
    table(
      "Streams",
      ["Stream", "State", "Rate", "Stored", "Will keep"],
      streams.map((stream) => [
        make(
          "div",
          "",
          make("a", { href: addressOf([stream.name]), className: "name" }, stream.name),
          make(
            "small",
            "",
            [
              stream.redundancy === "none" ? "one copy" : stream.redundancy,
              ...stream.layers.map((layer) => layer.label),
            ].join(" · "),
          ),
        ),
        stateTag(stream.state),
        rate(stream.bits_per_second),
        size(stream.layers.reduce((sum, layer) => sum + layer.stored_bytes, stream.stored_bytes)),
        stream.forecast_days !== null && duration(stream.forecast_days * 86400e3),
      ]),
    ),
  ];
}

/**
 * Builds the page.
 * @param {import("./api.js").Status} status
 * @returns {import("./main.js").Page}
 */
export function cluster(status) {
  const element = make("section", "cluster", ...sections(status));
  /** @type {(latest: import("./api.js").Status) => void} */
  const update = (latest) => {
    // Redrawing would clear a command or path that the user has selected to copy.
    const hasSelection = getSelection()?.isCollapsed === false;
    if (!hasSelection) setChildren(element, ...sections(latest));
  };
  return { element, update };
}

// The search page. What is asked is in its address, so that a search can be kept or passed on.

import * as api from "./api.js";
import { button, choice, field, fill, form, make, say, sentence } from "./dom.js";
import { duration, iso, local, moment } from "./format.js";
import { addressOf } from "./playback.js";

const EVENTS = ["motion", "crossing", "entering", "loitering", "circling", "speeding", "wrong-way", "unusual", "outside"];
/**
 * These come from elsewhere, and have no field.
 * @type {Record<string, string>}
 */
const GIVEN = { region: "In the drawn region", like: "Like the drawn path", object: "One object" };

/** @type {(values: string[]) => [string, string][]} */
const plain = (values) => values.map((value) => [value, value]);

/** @type {(hit: api.Hit) => HTMLElement} */
function row(hit) {
  const [from, to] = [hit.from, hit.to].map(Date.parse);
  const play = make("a", { href: addressOf([hit.stream], Date.parse(hit.clip.from)) }, moment(from));
  const object = hit.track && make("a", { href: `#/search?object=${hit.track.object}`, title: "Everywhere that it was seen" }, `Object ${hit.track.object}`);
  return make("li", "", play, make("span", "what", [hit.stream, api.describe(hit), duration(to - from)].join(" · ")), object);
}

/**
 * @param {api.Status} status
 * @param {URLSearchParams} query
 * @returns {import("./main.js").Page}
 */
export function search(status, query) {
  const [results, ending] = [make("ul", "incidents results"), make("p", "quiet")];
  /** @type {Record<string, [string, HTMLInputElement | HTMLSelectElement]>} */
  const fields = {
    stream: ["Camera", choice([["", "Any"], ...plain(status.streams.map((stream) => stream.name))])],
    event: ["Find", choice([["", "Tracks"], ["any", "Any event"], ...plain(EVENTS)])],
    from: ["From", make("input", { type: "datetime-local", step: "1" })],
    to: ["To", make("input", { type: "datetime-local", step: "1" })],
    place: ["Zone or line", make("input")],
    label: ["Label", make("input", { placeholder: "person" })],
    direction: ["Direction", choice([["", "Any"], ...plain(["up", "right", "down", "left"])])],
    slower_than: ["Slower than, in m/s", make("input", { type: "number", step: "any", min: "0" })],
    faster_than: ["Faster than, in m/s", make("input", { type: "number", step: "any", min: "0" })],
  };
  for (const [name, [, control]] of Object.entries(fields)) {
    const value = query.get(name) ?? "";
    control.value = value && control.type === "datetime-local" ? local(Date.parse(value)) : value;
  }

  /** @type {() => Promise<void>} */
  const submit = async () => {
    const asked = new URLSearchParams([...query].filter(([name]) => name in GIVEN));
    for (const [name, [, { value, type }]] of Object.entries(fields)) {
      if (value) asked.set(name, type === "datetime-local" ? iso(Date.parse(value)) : value);
    }
    history.replaceState(null, "", `#/search?${(query = asked)}`);
    await load(null);
  };

  /** @type {(page: string | null) => Promise<void>} */
  async function load(page) {
    const asked = query;
    say(ending, "Searching…");
    if (!page) fill(results);
    try {
      const { hits, next } = await api.search([...asked, ["page", page ?? ""]]);
      if (asked !== query) return;
      results.append(...hits.map(row));
      const none = "Nothing was found. Only analysed footage is searched: turn that on under its video, or run stagger analyze. An event needs a rule.";
      fill(ending, next ? button("More", () => void load(next)) : !results.childElementCount && none);
    } catch (error) {
      fill(ending, make("span", "failure", sentence(error)));
    }
  }

  /** @type {(name: string) => HTMLElement} */
  const given = (name) => button(`${GIVEN[name]} ×`, () => (location.hash = `#/search?${new URLSearchParams([...query].filter(([other]) => other !== name))}`));
  const filters = make("div", "filters", ...Object.values(fields).map(([label, control]) => field(label, control)));
  const heading = make("div", "heading", make("h1", "", "Search"), ...Object.keys(GIVEN).filter((name) => query.has(name)).map(given));
  void load(null);
  return { element: make("section", "cluster", heading, make("div", "card", form("Search", submit, filters)), make("div", "card", results, ending)) };
}

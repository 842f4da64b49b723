// The search page. The query is kept in the address, so that a search can be bookmarked or shared.

import * as api from "./api.js";
import { button, dropdown, field, form, make, setChildren, setText, toSentence } from "./dom.js";
import { dateAndTime, duration, iso, localInputValue } from "./format.js";
import { addressOf } from "./playback.js";

const EVENTS = [
  "motion",
  "crossing",
  "entering",
  "loitering",
  "circling",
  "speeding",
  "wrong-way",
  "unusual",
  "outside",
];
/**
 * The filters that other pages link to, which have no field here, with their labels.
 * @type {Record<string, string>}
 */
const LINKED_FILTERS = {
  region: "In the drawn region",
  like: "Like the drawn path",
  object: "One object",
};

/**
 * Makes options whose labels are their values.
 * @type {(values: string[]) => [string, string][]}
 */
const plain = (values) => values.map((value) => [value, value]);

/**
 * One search result.
 * @type {(hit: api.Hit) => HTMLElement}
 */
function row(hit) {
  const [from, to] = [hit.from, hit.to].map(Date.parse);
  const play = make(
    "a",
    { href: addressOf([hit.stream], Date.parse(hit.clip.from)) },
    dateAndTime(from),
  );
  const object =
    hit.track &&
    make(
      "a",
      { href: `#/search?object=${hit.track.object}`, title: "Everywhere that it was seen" },
      `Object ${hit.track.object}`,
    );
  return make(
    "li",
    "",
    play,
    make("span", "what", [hit.stream, api.describe(hit), duration(to - from)].join(" · ")),
    object,
  );
}

/**
 * Builds the page, and runs the search in `query`.
 * @param {api.Status} status
 * @param {URLSearchParams} query
 * @returns {import("./main.js").Page}
 */
export function search(status, query) {
  const results = make("ul", "incidents results");
  const footer = make("p", "quiet");
  /** @type {Record<string, [string, HTMLInputElement | HTMLSelectElement]>} */
  const fields = {
    stream: [
      "Camera",
      dropdown([["", "Any"], ...plain(status.streams.map((stream) => stream.name))]),
    ],
    event: ["Find", dropdown([["", "Tracks"], ["any", "Any event"], ...plain(EVENTS)])],
    from: ["From", make("input", { type: "datetime-local", step: "1" })],
    to: ["To", make("input", { type: "datetime-local", step: "1" })],
    place: ["Zone or line", make("input")],
    label: ["Label", make("input", { placeholder: "person" })],
    direction: ["Direction", dropdown([["", "Any"], ...plain(["up", "right", "down", "left"])])],
    slower_than: ["Slower than, in m/s", make("input", { type: "number", step: "any", min: "0" })],
    faster_than: ["Faster than, in m/s", make("input", { type: "number", step: "any", min: "0" })],
  };
  for (const [name, [, control]] of Object.entries(fields)) {
    const value = query.get(name) ?? "";
    control.value =
      value && control.type === "datetime-local" ? localInputValue(Date.parse(value)) : value;
  }

  /** @type {() => Promise<void>} */
  const submit = async () => {
    const params = new URLSearchParams([...query].filter(([name]) => name in LINKED_FILTERS));
    for (const [name, [, { value, type }]] of Object.entries(fields)) {
      if (value) params.set(name, type === "datetime-local" ? iso(Date.parse(value)) : value);
    }
    query = params;
    history.replaceState(null, "", `#/search?${query}`);
    await load(null);
  };

  /**
   * Loads the first page of results, or appends the page that the cursor `page` names.
   * @type {(page: string | null) => Promise<void>}
   */
  async function load(page) {
    const params = query;
    setText(footer, "Searching…");
    if (!page) setChildren(results);
    try {
      const { hits, next } = await api.search([...params, ["page", page ?? ""]]);
      if (params !== query) return;
      results.append(...hits.map(row));
      const none =
        "Nothing was found. Only analysed footage is searched: turn that on under its video, or run stagger analyze. An event needs a rule.";
      setChildren(
        footer,
        next ? button("More", () => void load(next)) : !results.childElementCount && none,
      );
    } catch (error) {
      setChildren(footer, make("span", "failure", toSentence(error)));
    }
  }

  /**
   * A button that removes one of the linked filters.
   * @type {(name: string) => HTMLElement}
   */
  const filterChip = (name) =>
    button(
      `${LINKED_FILTERS[name]} ×`,
      () =>
        (location.hash = `#/search?${new URLSearchParams([...query].filter(([other]) => other !== name))}`),
    );
  const filters = make(
    "div",
    "filters",
    ...Object.values(fields).map(([label, control]) => field(label, control)),
  );
  const heading = make(
    "div",
    "heading",
    make("h1", "", "Search"),
    ...Object.keys(LINKED_FILTERS)
      .filter((name) => query.has(name))
      .map(filterChip),
  );
  void load(null);
  return {
    element: make(
      "section",
      "cluster",
      heading,
      make("div", "card", form("Search", submit, filters)),
      make("div", "card", results, footer),
    ),
  };
}

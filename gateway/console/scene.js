// The tools under a screen: drawing its zones, lines and masks, and a region or a path to search by.

import * as api from "./api.js";
import { button, choice, dialog, field, fill, form, labelled, make, sentence, toast } from "./dom.js";

/** @typedef {"zone" | "line" | "mask"} Kind */

/**
 * What can be drawn: its words, its least points, and whether it is closed.
 * @type {Record<string, [string, number, boolean]>}
 */
const SHAPES = {
  zone: ["A zone", 3, true],
  line: ["A line", 2, false],
  mask: ["A mask", 3, true],
  region: ["A region to search", 3, true],
  like: ["A path to search for", 2, false],
};
/** @type {Record<Kind, [string, string][]>} */
const EVENTS = {
  zone: [["entering", "Entering it"], ["loitering", "Loitering in it"], ["motion", "Motion in it"], ["", "None"]],
  line: [["crossing", "Crossing it"], ["", "None"]],
  mask: [],
};

/**
 * @param {import("./deck.js").Lane} lane
 * @returns {HTMLElement}
 */
export function sceneTools({ listing: { name }, overlay, listing }) {
  const element = make("div", "range scene");

  /**
   * It is fetched first, as someone else may have changed it.
   * @param {(scene: api.Scene) => void} change
   * @returns {Promise<void>}
   */
  async function save(change) {
    const scene = await api.scene(name);
    change(scene);
    show(await api.scene(name, scene));
  }

  /** @type {(kind: Kind, points: api.Point[]) => void} */
  function add(kind, points) {
    const [title, event] = [make("input", { required: kind !== "mask", maxLength: 64 }), choice(EVENTS[kind])];
    /** @type {(scene: api.Scene) => void} */
    const change = (scene) => {
      (scene[kind] ??= []).push({ name: title.value.trim(), points });
      if (event.value) scene.rule.push({ event: event.value, place: title.value.trim() });
      // A rule fires only while its camera is analysed.
      if (event.value && api.isLive(listing)) scene.live = true;
    };
    const when = kind !== "mask" && api.isLive(listing) ? "With an event, the camera is analysed from now on. " : "";
    const hint = make("p", "quiet", `${when}It does not change what was found before. For footage that is stored, run stagger analyze.`);
    const box = dialog(SHAPES[kind][0], form("Save", () => save(change).then(() => box.close()), field("Name", title), kind !== "mask" && field("Event", event), hint));
  }

  /** @type {(scene: api.Scene) => void} */
  function list(scene) {
    /** @type {(kind: Kind, outline: api.Outline) => HTMLElement} */
    const row = (kind, outline) => {
      const rules = scene.rule.filter((rule) => kind !== "mask" && rule.place === outline.name);
      /** @type {(scene: api.Scene) => void} */
      const remove = (scene) => {
        scene[kind] = scene[kind]?.filter((other) => JSON.stringify(other) !== JSON.stringify(outline));
        scene.rule = scene.rule.filter((rule) => kind === "mask" || rule.place !== outline.name);
      };
      const what = [outline.name, ...rules.map((rule) => rule.event)].filter(Boolean).join(" · ");
      return make("li", "", make("span", "tag", kind), make("span", "what", what), form("Remove", () => save(remove).then(() => box.close())));
    };
    const kinds = /** @type {Kind[]} */ (Object.keys(EVENTS));
    const box = dialog("Outlines", make("ul", "incidents", ...kinds.flatMap((kind) => (scene[kind] ?? []).map((outline) => row(kind, outline)))));
  }

  /** @type {(scene: api.Scene, kind: string) => void} */
  function draw(scene, kind) {
    const [words, least, isClosed] = SHAPES[kind];
    /** @type {api.Point[]} */
    let drawn = [];
    const done = button("Done", finish, "primary");
    /** @returns {void} */
    function finish() {
      show(scene);
      if (kind in EVENTS) add(/** @type {Kind} */ (kind), drawn);
      else location.hash = `#/search?${new URLSearchParams({ stream: name, [kind]: drawn.join(";") })}`;
    }
    /** @type {(points: api.Point[]) => void} */
    const onpoint = (points) => {
      [drawn, done.hidden] = [points, points.length < least];
      if (kind === "line" && points.length === least) finish();
    };
    done.hidden = true;
    overlay.sketch(onpoint, isClosed);
    fill(element, make("span", "what", `${words}: click its points in ${name}, where feet or wheels would be.`), done, button("Cancel", () => show(scene)));
  }

  /** @type {(scene: api.Scene) => void} */
  function show(scene) {
    overlay.sketch();
    overlay.outline(scene);
    const shapes = labelled(choice([["", "Draw…"], ...Object.entries(SHAPES).map(([kind, [words]]) => /** @type {[string, string]} */ ([kind, words]))]), "Draw");
    shapes.onchange = () => draw(scene, shapes.value);
    const live = button("Analyse as it records", () => void save((latest) => (latest.live = !scene.live)).catch((error) => toast(sentence(error))));
    live.setAttribute("aria-pressed", String(scene.live));
    const hasOutlines = Boolean(scene.zone || scene.line || scene.mask);
    fill(element, shapes, hasOutlines && button("Outlines", () => list(scene)), api.isLive(listing) && live);
  }

  api.scene(name).then(show, (error) => fill(element, make("span", "failure", sentence(error))));
  return element;
}

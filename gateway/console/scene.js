// The tools under a tile for drawing zones, lines and masks, and a region or path to search by.

import * as api from "./api.js";
import {
  button,
  dialog,
  dropdown,
  field,
  form,
  labelled,
  make,
  setChildren,
  toSentence,
  toast,
} from "./dom.js";

/** @typedef {"zone" | "line" | "mask"} Kind */

/**
 * The shapes that can be drawn: each one's label, its minimum points, and whether it is closed.
 * @type {Record<string, [string, number, boolean]>}
 */
const SHAPES = {
  zone: ["A zone", 3, true],
  line: ["A line", 2, false],
  mask: ["A mask", 3, true],
  region: ["A region to search", 3, true],
  like: ["A path to search for", 2, false],
};
/**
 * The events that a rule can raise for each kind of outline, with their labels.
 * @type {Record<Kind, [string, string][]>}
 */
const EVENTS = {
  zone: [
    ["entering", "Entering it"],
    ["loitering", "Loitering in it"],
    ["motion", "Motion in it"],
    ["", "None"],
  ],
  line: [
    ["crossing", "Crossing it"],
    ["", "None"],
  ],
  mask: [],
};

/**
 * Builds the tools for one stream, and shows its scene's outlines.
 * @param {import("./playback-clock.js").PlaybackStream} stream
 * @returns {HTMLElement}
 */
export function sceneTools({ listing: { name }, overlay, listing }) {
  const element = make("div", "range scene");

  /**
   * Applies `change` to the stored scene. The scene is fetched first, since someone else may have
   * changed it.
   * @param {(scene: api.Scene) => void} change
   * @returns {Promise<void>}
   */
  async function save(change) {
    const scene = await api.scene(name);
    change(scene);
    show(await api.scene(name, scene));
  }

  /**
   * Asks for a new outline's name and event, and saves it.
   * @type {(kind: Kind, points: api.Point[]) => void}
   */
  function add(kind, points) {
    const title = make("input", { required: kind !== "mask", maxLength: 64 });
    const event = dropdown(EVENTS[kind]);
    /** @type {(scene: api.Scene) => void} */
    const change = (scene) => {
      (scene[kind] ??= []).push({ name: title.value.trim(), points });
      if (event.value) scene.rule.push({ event: event.value, place: title.value.trim() });
      // A rule fires only while its camera is being analysed.
      if (event.value && api.isLive(listing)) scene.live = true;
    };
    const when =
      kind !== "mask" && api.isLive(listing)
        ? "With an event, the camera is analysed from now on. "
        : "";
    const hint = make(
      "p",
      "quiet",
      `${when}It does not change what was found before. For footage that is stored, run stagger analyze.`,
    );
    const box = dialog(
      SHAPES[kind][0],
      form(
        "Save",
        () => save(change).then(() => box.close()),
        field("Name", title),
        kind !== "mask" && field("Event", event),
        hint,
      ),
    );
  }

  /**
   * Opens a dialog that lists the outlines, each with a button to remove it.
   * @type {(scene: api.Scene) => void}
   */
  function list(scene) {
    /** @type {(kind: Kind, outline: api.Outline) => HTMLElement} */
    const row = (kind, outline) => {
      const rules = scene.rule.filter((rule) => kind !== "mask" && rule.place === outline.name);
      /** @type {(scene: api.Scene) => void} */
      const remove = (scene) => {
        scene[kind] = scene[kind]?.filter(
          (other) => JSON.stringify(other) !== JSON.stringify(outline),
        );
        scene.rule = scene.rule.filter((rule) => kind === "mask" || rule.place !== outline.name);
      };
      const what = [outline.name, ...rules.map((rule) => rule.event)].filter(Boolean).join(" · ");
      return make(
        "li",
        "",
        make("span", "tag", kind),
        make("span", "what", what),
        form("Remove", () => save(remove).then(() => box.close())),
      );
    };
    const kinds = /** @type {Kind[]} */ (Object.keys(EVENTS));
    const box = dialog(
      "Outlines",
      make(
        "ul",
        "incidents",
        ...kinds.flatMap((kind) => (scene[kind] ?? []).map((outline) => row(kind, outline))),
      ),
    );
  }

  /**
   * Lets the user draw a shape, and then saves it or searches by it.
   * @type {(scene: api.Scene, kind: string) => void}
   */
  function draw(scene, kind) {
    const [words, minPoints, isClosed] = SHAPES[kind];
    /** @type {api.Point[]} */
    let drawn = [];
    const done = button("Done", finish, "primary");
    /** @returns {void} */
    function finish() {
      show(scene);
      if (kind in EVENTS) {
        add(/** @type {Kind} */ (kind), drawn);
      } else {
        location.hash = `#/search?${new URLSearchParams({ stream: name, [kind]: drawn.join(";") })}`;
      }
    }
    /** @type {(points: api.Point[]) => void} */
    const onpoint = (points) => {
      drawn = points;
      done.hidden = points.length < minPoints;
      if (kind === "line" && points.length === minPoints) finish();
    };
    done.hidden = true;
    overlay.sketch(onpoint, isClosed);
    setChildren(
      element,
      make("span", "what", `${words}: click its points in ${name}, where feet or wheels would be.`),
      done,
      button("Cancel", () => show(scene)),
    );
  }

  /**
   * Ends any sketch, and shows `scene` with the usual tools.
   * @type {(scene: api.Scene) => void}
   */
  function show(scene) {
    overlay.sketch();
    overlay.outline(scene);
    const shapes = labelled(
      dropdown([
        ["", "Draw…"],
        ...Object.entries(SHAPES).map(
          ([kind, [words]]) => /** @type {[string, string]} */ ([kind, words]),
        ),
      ]),
      "Draw",
    );
    shapes.onchange = () => draw(scene, shapes.value);
    const live = button(
      "Analyse as it records",
      () =>
        void save((latest) => (latest.live = !scene.live)).catch((error) =>
          toast(toSentence(error)),
        ),
    );
    live.setAttribute("aria-pressed", String(scene.live));
    const hasOutlines = Boolean(scene.zone || scene.line || scene.mask);
    setChildren(
      element,
      shapes,
      hasOutlines && button("Outlines", () => list(scene)),
      api.isLive(listing) && live,
    );
  }

  api
    .scene(name)
    .then(show, (error) => setChildren(element, make("span", "failure", toSentence(error))));
  return element;
}

// The drawing over a tile: the boxes of tracked objects, the scene's outlines, and a sketch.
//
// Each stream of the playback page owns one overlay. If tracks cannot be fetched, no boxes are
// shown.

import * as api from "./api.js";
import { makeSvg, setChildren } from "./dom.js";
import { iso } from "./format.js";

/**
 * The height of the overlay's coordinate system. The width follows from the video's aspect ratio.
 */
const HEIGHT = 500;
/** Tracks are fetched for this long on either side of the frame that is shown. */
const FETCH_MARGIN_MILLIS = 20_000;
/** Fetched tracks are refreshed after this time. */
const REFRESH_MILLIS = 5000;
/** Live tracks may be stored this much later than their frame is shown. */
const LIVE_TRACK_DELAY_MILLIS = 1500;

/** @typedef {{name: string, times: number[], boxes: number[][]}} Path */

/**
 * Interpolates an object's box at `time`, as x, y, width and height. Returns null outside the path.
 * @param {Path} path
 * @param {number} time
 * @param {number} beyond milliseconds for which to extrapolate past the path's end
 * @returns {number[] | null}
 */
function boxAt({ times, boxes }, time, beyond) {
  const last = times.length - 1;
  if (last < 1 || time < times[0] - 2 || time > times[last] + beyond) return null;
  const next =
    time < times[last]
      ? Math.max(
          times.findIndex((each) => time < each),
          1,
        )
      : last;
  const part = Math.min((time - times[next - 1]) / (times[next] - times[next - 1]), 3);
  return boxes[next].map(
    (side, at) =>
      boxes[next - 1][at] + (side - boxes[next - 1][at]) * (at < 2 ? part : Math.min(part, 1)),
  );
}

/** An SVG element over a tile's video. */
export class Overlay {
  #outlines = makeSvg("g", {});
  #boxes = makeSvg("g", {});
  #element = makeSvg("svg", { class: "overlay" }, this.#outlines, this.#boxes);
  #width = 0;
  /** @type {Path[]} */
  #paths = [];
  /**
   * The time around which tracks were last fetched, when that was, and whether it is in progress.
   */
  #fetched = { around: -Infinity, at: 0, isBusy: false };
  /** A summary of what is drawn, to skip redrawing when nothing has changed. */
  #shown = "";
  /** @type {api.Scene | null} */
  #scene = null;
  /** @type {{points: api.Point[], isClosed: boolean} | null} */
  #sketch = null;
  #tile;

  /** @param {import("./tile.js").Tile} tile */
  constructor(tile) {
    this.#tile = tile;
    tile.element.append(this.#element);
  }

  /**
   * Draws the outlines of `scene`, and the sketch if there is one.
   * @param {api.Scene | null} scene
   * @returns {void}
   */
  outline(scene = this.#scene) {
    this.#scene = scene;
    /** @type {(kind: string, outline: api.Outline, isClosed: boolean) => SVGElement} */
    const shape = (kind, { name, points }, isClosed) => {
      const places = points.map(([x, y]) => [x * this.#width, y * HEIGHT]);
      const marks =
        kind === "sketch" ? places.map(([cx, cy]) => makeSvg("circle", { cx, cy, r: 4 })) : [];
      const label =
        name &&
        makeSvg(
          "text",
          {
            x: Math.min(places[0][0] + 6, this.#width - 9 * name.length),
            y: Math.max(places[0][1] - 6, 16),
          },
          name,
        );
      return makeSvg(
        "g",
        { class: kind },
        makeSvg(isClosed ? "polygon" : "polyline", { points: places.join(" ") }),
        label,
        ...marks,
      );
    };
    const kinds = /** @type {const} */ (["mask", "zone", "line"]);
    const shapes = kinds.flatMap((kind) =>
      (scene?.[kind] ?? []).map((outline) => shape(kind, outline, kind !== "line")),
    );
    setChildren(
      this.#outlines,
      ...shapes,
      this.#sketch && shape("sketch", this.#sketch, this.#sketch.isClosed),
    );
  }

  /**
   * Starts a sketch that gains a point at each click. With no arguments, ends the sketch.
   * @param {((points: api.Point[]) => void) | null} onpoint
   * @param {boolean} isClosed
   * @returns {void}
   */
  sketch(onpoint = null, isClosed = false) {
    /** @type {api.Point[]} */
    const points = [];
    this.#sketch = onpoint && { points, isClosed };
    this.#element.classList.toggle("drawing", onpoint !== null);
    this.#element.onclick = (event) => {
      const { x, y } = new DOMPoint(event.clientX, event.clientY).matrixTransform(
        this.#element.getScreenCTM()?.inverse(),
      );
      // Snap to the edges, which are hard to hit exactly.
      const [across, down] = [x / this.#width, y / HEIGHT].map((part) =>
        part < 0.02 ? 0 : part > 0.98 ? 1 : Math.round(part * 1000) / 1000,
      );
      if (!onpoint || !this.#width) return;
      points.push([across, down]);
      this.outline();
      onpoint(points);
    };
    this.outline();
  }

  /**
   * Draws the boxes for the frame that is shown. Call it many times a second.
   * @param {boolean} hasBoxes
   * @param {boolean} isLive
   * @returns {void}
   */
  tick(hasBoxes, isLive) {
    const time = hasBoxes ? this.#tile.time : undefined;
    const width = this.#tile.aspect * HEIGHT;
    if (width && width !== this.#width) {
      this.#width = width;
      this.#element.setAttribute("viewBox", `0 0 ${width} ${HEIGHT}`);
      this.outline();
    }
    if (time !== undefined) {
      void this.#fetch(time, isLive && this.#scene?.live ? 500 : REFRESH_MILLIS);
    }
    const state = `${time} ${this.#fetched.at} ${this.#fetched.isBusy}`;
    if (state === this.#shown) return;
    this.#shown = state;
    const boxes = this.#paths.map((path) => {
      const box =
        time === undefined ? null : boxAt(path, time, isLive ? LIVE_TRACK_DELAY_MILLIS : 2);
      if (!box) return null;
      const [x, y, width, height] = box.map((side, at) => side * (at % 2 ? HEIGHT : this.#width));
      return makeSvg(
        "g",
        { class: "box" },
        makeSvg("rect", { x, y, width, height }),
        makeSvg("text", { x, y: Math.max(y - 5, 14) }, path.name),
      );
    });
    setChildren(this.#boxes, ...boxes);
  }

  /**
   * Fetches the tracks near the time `around`, unless the last fetch is recent enough.
   * @param {number} around
   * @param {number} maxAge milliseconds for which fetched tracks stay current
   * @returns {Promise<void>}
   */
  async #fetch(around, maxAge) {
    const last = this.#fetched;
    const isNear = Math.abs(around - last.around) < FETCH_MARGIN_MILLIS / 2;
    if (last.isBusy || performance.now() < last.at + (isNear ? maxAge : 250)) return;
    this.#fetched = { around, at: performance.now(), isBusy: true };
    const params = {
      stream: this.#tile.name,
      from: iso(around - FETCH_MARGIN_MILLIS),
      to: iso(around + FETCH_MARGIN_MILLIS),
      limit: "1000",
    };
    // Ignore failures: the page reports when the analytics are down.
    const { hits } = await api.search(Object.entries(params)).catch(() => ({ hits: [] }));
    /** @type {(hit: api.Hit) => Path} */
    const pathOf = ({ label, track }) => {
      const path = track?.path ?? [];
      return {
        name: `${label ?? ""} ${track?.object}`.trim(),
        times: path.map(({ time }) => Date.parse(time)),
        boxes: path.map(({ box }) => box),
      };
    };
    this.#paths = hits.map(pathOf);
    this.#fetched.isBusy = false;
  }
}

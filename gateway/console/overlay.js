// What is laid over a screen: the boxes of tracks, its scene's outlines, and one that is being drawn.

import * as api from "./api.js";
import { figure, fill } from "./dom.js";
import { iso } from "./format.js";

const HEIGHT = 500;
/** Tracks are fetched for so long on either side of the picture, and again after the second time, in milliseconds. */
const [REACH, FRESH] = [20_000, 5000];
/** Live tracks are stored up to so much later than the picture is shown. */
const LAG = 1500;

/** @typedef {{name: string, times: number[], boxes: number[][]}} Path */

/**
 * @param {Path} path
 * @param {number} time
 * @param {number} beyond for how long after its end it goes on
 * @returns {number[] | null}
 */
function boxAt({ times, boxes }, time, beyond) {
  const last = times.length - 1;
  if (last < 1 || time < times[0] - 2 || time > times[last] + beyond) return null;
  const next = time < times[last] ? Math.max(times.findIndex((each) => time < each), 1) : last;
  const part = Math.min((time - times[next - 1]) / (times[next] - times[next - 1]), 3);
  return boxes[next].map((side, at) => boxes[next - 1][at] + (side - boxes[next - 1][at]) * (at < 2 ? part : Math.min(part, 1)));
}

export class Overlay {
  #outlines = figure("g", {});
  #boxes = figure("g", {});
  #element = figure("svg", { class: "overlay" }, this.#outlines, this.#boxes);
  #width = 0;
  /** @type {Path[]} */
  #paths = [];
  #fetched = { around: -Infinity, at: 0, isBusy: false };
  #shown = "";
  /** @type {api.Scene | null} */
  #scene = null;
  /** @type {{points: api.Point[], isClosed: boolean} | null} */
  #sketch = null;
  #screen;

  /** @param {import("./screen.js").Screen} screen */
  constructor(screen) {
    this.#screen = screen;
    screen.element.append(this.#element);
  }

  /**
   * @param {api.Scene | null} scene
   * @returns {void}
   */
  outline(scene = this.#scene) {
    this.#scene = scene;
    /** @type {(kind: string, outline: api.Outline, isClosed: boolean) => SVGElement} */
    const shape = (kind, { name, points }, isClosed) => {
      const places = points.map(([x, y]) => [x * this.#width, y * HEIGHT]);
      const marks = kind === "sketch" ? places.map(([cx, cy]) => figure("circle", { cx, cy, r: 4 })) : [];
      const label = name && figure("text", { x: Math.min(places[0][0] + 6, this.#width - 9 * name.length), y: Math.max(places[0][1] - 6, 16) }, name);
      return figure("g", { class: kind }, figure(isClosed ? "polygon" : "polyline", { points: places.join(" ") }), label, ...marks);
    };
    const kinds = /** @type {const} */ (["mask", "zone", "line"]);
    const shapes = kinds.flatMap((kind) => (scene?.[kind] ?? []).map((outline) => shape(kind, outline, kind !== "line")));
    fill(this.#outlines, ...shapes, this.#sketch && shape("sketch", this.#sketch, this.#sketch.isClosed));
  }

  /**
   * Takes a point at each click, until it is called with nothing.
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
      const { x, y } = new DOMPoint(event.clientX, event.clientY).matrixTransform(this.#element.getScreenCTM()?.inverse());
      // The very edge is hard to hit.
      const [across, down] = [x / this.#width, y / HEIGHT].map((part) => (part < 0.02 ? 0 : part > 0.98 ? 1 : Math.round(part * 1000) / 1000));
      if (!onpoint || !this.#width) return;
      points.push([across, down]);
      this.outline();
      onpoint(points);
    };
    this.outline();
  }

  /**
   * To be called many times a second.
   * @param {boolean} hasBoxes
   * @param {boolean} isLive
   * @returns {void}
   */
  tick(hasBoxes, isLive) {
    const [time, width] = [hasBoxes ? this.#screen.time : undefined, this.#screen.aspect * HEIGHT];
    if (width && width !== this.#width) {
      this.#width = width;
      this.#element.setAttribute("viewBox", `0 0 ${width} ${HEIGHT}`);
      this.outline();
    }
    if (time !== undefined) void this.#fetch(time, isLive && this.#scene?.live ? 500 : FRESH);
    const state = `${time} ${this.#fetched.at} ${this.#fetched.isBusy}`;
    if (state === this.#shown) return;
    this.#shown = state;
    const boxes = this.#paths.map((path) => {
      const box = time === undefined ? null : boxAt(path, time, isLive ? LAG : 2);
      if (!box) return null;
      const [x, y, width, height] = box.map((side, at) => side * (at % 2 ? HEIGHT : this.#width));
      return figure("g", { class: "box" }, figure("rect", { x, y, width, height }), figure("text", { x, y: Math.max(y - 5, 14) }, path.name));
    });
    fill(this.#boxes, ...boxes);
  }

  /**
   * @param {number} around
   * @param {number} life of what it has
   * @returns {Promise<void>}
   */
  async #fetch(around, life) {
    const last = this.#fetched;
    if (last.isBusy || performance.now() < last.at + (Math.abs(around - last.around) < REACH / 2 ? life : 250)) return;
    this.#fetched = { around, at: performance.now(), isBusy: true };
    const asked = { stream: this.#screen.name, from: iso(around - REACH), to: iso(around + REACH), limit: "1000" };
    // The page says so when the analytics are away.
    const { hits } = await api.search(Object.entries(asked)).catch(() => ({ hits: [] }));
    /** @type {(hit: api.Hit) => Path} */
    const pathOf = ({ label, track }) => {
      const path = track?.path ?? [];
      return { name: `${label ?? ""} ${track?.object}`.trim(), times: path.map(({ time }) => Date.parse(time)), boxes: path.map(({ box }) => box) };
    };
    [this.#paths, this.#fetched.isBusy] = [hits.map(pathOf), false];
  }
}

// The timeline: each stream's footage, gaps, holds and events, the playhead, and the selected
// range.
//
// The playback page owns it. It holds only the view and the selection, and reads everything else
// from the playback clock. Times are milliseconds since the Unix epoch.

import { now } from "./api.js";
import { make, setChildren } from "./dom.js";
import { dateAndTime, day, duration, timeOfDay } from "./format.js";
import { spanOf } from "./playback-clock.js";

/** @typedef {import("./playback-clock.js").Span} Span */

const SECOND = 1e3;
const MINUTE = 60e3;
const HOUR = 3600e3;
const DAY = 86400e3;
/** The intervals that the ruler's marks can have, shortest first. */
const STEPS = [1, 2, 5, 15, 30]
  .map((n) => n * SECOND)
  .concat(
    [1, 2, 5, 15, 30].map((n) => n * MINUTE),
    [1, 3, 6, 12].map((n) => n * HOUR),
    [1, 2, 7, 30].map((n) => n * DAY),
  );
const MIN_VIEW_MILLIS = 10 * SECOND;
const MAX_VIEW_MILLIS = 120 * DAY;

/** The timeline's element, and its dragging and zooming. */
export class Timeline {
  /**
   * The range that is visible.
   * @type {Span}
   */
  view = { from: 0, to: 1 };
  /** @type {Span | null} */
  selection = null;
  #ruler = make("div", { className: "ruler", title: "Drag to move, scroll to zoom" });
  #rows = make("div", "rows");
  #head = make("div", "playhead");
  #handles = [make("div", "handle"), make("div", "handle")];
  #selected = make("div", "selected", ...this.#handles);
  element = make("div", "timeline", this.#ruler, this.#rows, this.#selected, this.#head);
  #isDragging = false;
  /** Whether the playhead was in view at the last tick. */
  #wasInView = false;
  #drawnAt = 0;
  #clock;
  #onchange;

  /**
   * @param {import("./playback-clock.js").PlaybackClock} clock
   * @param {() => void} onchange called when the view or the selection has changed
   */
  constructor(clock, onchange) {
    this.#clock = clock;
    this.#onchange = onchange;
    this.#drag(
      this.#ruler,
      (start) => (time) => this.show(this.view.from + start - time, this.#length),
    );
    this.#drag(this.#rows, (start, event) =>
      event.shiftKey ? (time) => this.select(start, time) : this.#scrubber(),
    );
    for (const [side, handle] of this.#handles.entries()) {
      this.#drag(handle, () => {
        const other = (side ? this.selection?.from : this.selection?.to) ?? 0;
        return (time) => this.select(other, time);
      });
    }
    /** @type {(event: WheelEvent) => void} */
    const wheel = (event) => {
      event.preventDefault();
      if (Math.abs(event.deltaX) > Math.abs(event.deltaY)) {
        this.show(this.view.from + (event.deltaX / 1000) * this.#length, this.#length);
      } else {
        this.zoom(2 ** Math.max(-1, Math.min(1, event.deltaY / 200)), this.#timeAt(event));
      }
    };
    this.element.addEventListener("wheel", wheel, { passive: false });
  }

  /**
   * The length of the view, in milliseconds.
   * @returns {number}
   */
  get #length() {
    return this.view.to - this.view.from;
  }

  /**
   * The time under the pointer.
   * @param {MouseEvent} event
   * @returns {number}
   */
  #timeAt(event) {
    const box = this.element.getBoundingClientRect();
    return (
      this.view.from +
      Math.max(0, Math.min(1, (event.clientX - box.left) / box.width)) * this.#length
    );
  }

  /**
   * Makes `element` draggable. `begin` is called when a drag starts, and returns its move handler.
   * @param {HTMLElement} element
   * @param {(start: number, event: PointerEvent) => (time: number, isLast: boolean) => void} begin
   * @returns {void}
   */
  #drag(element, begin) {
    element.onpointerdown = (down) => {
      if (down.button !== 0) return;
      const move = begin(this.#timeAt(down), down);
      element.setPointerCapture(down.pointerId);
      this.#isDragging = true;
      let time = this.#timeAt(down);
      element.onpointermove = (event) => {
        time = this.#timeAt(event);
        move(time, false);
      };
      element.onlostpointercapture = () => {
        element.onpointermove = null;
        this.#isDragging = false;
        if (element !== this.#ruler) move(time, true);
      };
    };
  }

  /**
   * Returns the move handler for scrubbing. It requests each still frame once the previous one has
   * arrived, and resumes playing at the end.
   * @returns {(time: number, isLast: boolean) => void}
   */
  #scrubber() {
    const clock = this.#clock;
    const wasPlaying = this.#clock.isPlaying;
    let requestedAt = 0;
    let waiting = 0;
    /** @type {(time: number, isLast: boolean) => void} */
    const move = (time, isLast) => {
      clearTimeout(waiting);
      const isShown = clock.streams.every(
        (stream) => !stream.isActive || stream.tile.time !== undefined,
      );
      if (!isLast && performance.now() < requestedAt + (isShown ? 100 : 500)) {
        waiting = setTimeout(() => move(time, false), 30);
        return;
      }
      requestedAt = performance.now();
      clock.isPlaying = isLast && wasPlaying;
      clock.seek(time);
    };
    return move;
  }

  /**
   * Shows `length` milliseconds, starting at `from`.
   * @param {number} from
   * @param {number} length
   * @returns {void}
   */
  show(from, length) {
    this.view = { from, to: from + length };
    this.#wasInView = false;
    this.draw();
    this.#onchange();
  }

  /**
   * Multiplies the length of the view by `factor`.
   * @param {number} factor
   * @param {number} [around] the time that stays in place; by default the playhead
   * @returns {void}
   */
  zoom(factor, around) {
    const length = Math.max(MIN_VIEW_MILLIS, Math.min(MAX_VIEW_MILLIS, this.#length * factor));
    const pivot =
      around ?? (this.#wasInView ? this.#clock.time : this.view.from + this.#length / 2);
    this.show(pivot - ((pivot - this.view.from) / this.#length) * length, length);
  }

  /**
   * Selects the range between two times, or clears the selection if they are equal.
   * @param {number} one
   * @param {number} other
   * @returns {void}
   */
  select(one, other) {
    this.selection =
      one === other ? null : { from: Math.min(one, other), to: Math.max(one, other) };
    this.tick();
    this.#onchange();
  }

  /**
   * Positions `element` over a span of time, and returns it.
   * @param {HTMLElement} element
   * @param {Span} span
   * @returns {HTMLElement}
   */
  #place(element, { from, to }) {
    const [left, right] = [from, to].map((time) =>
      Math.max(-1, Math.min(101, ((time - this.view.from) / this.#length) * 100)),
    );
    Object.assign(element.style, { left: `${left}%`, width: `${right - left}%` });
    return element;
  }

  /**
   * Moves the playhead, and keeps it in view unless the user has scrolled away from it. Call it
   * many times a second.
   * @returns {void}
   */
  tick() {
    const time = this.#clock.time;
    const isInView = this.view.from <= time && time <= this.view.to;
    if (!isInView && this.#wasInView && !this.#isDragging) {
      this.show(time - this.#length / 2, this.#length);
    } else {
      this.#wasInView = isInView;
    }
    this.#head.style.left = `${((time - this.view.from) / this.#length) * 100}%`;
    this.#selected.hidden = !this.selection;
    if (this.selection) this.#place(this.#selected, this.selection);
    if (
      this.#clock.canBeLive &&
      performance.now() > this.#drawnAt + Math.max(250, this.#length / 1000)
    ) {
      this.draw();
    }
  }

  /**
   * Redraws the ruler and the rows.
   * @returns {void}
   */
  draw() {
    this.#drawnAt = performance.now();
    const width = this.element.clientWidth || innerWidth;
    const { from, to } = this.view;
    const step = STEPS.find((step) => (step / this.#length) * width > 76) ?? 90 * DAY;
    const zone = new Date(from).getTimezoneOffset() * MINUTE;
    const marks = [];
    for (let time = Math.ceil((from - zone) / step) * step + zone; time < to; time += step) {
      const label =
        step >= DAY || timeOfDay(time) === "00:00:00"
          ? day(time)
          : timeOfDay(time).slice(0, step < MINUTE ? 8 : 5);
      marks.push(this.#place(make("span", "", label), { from: time, to: time + step }));
    }
    setChildren(this.#ruler, ...marks);
    /** @type {(kind: string, spans: (Span & {reason?: string | null})[]) => HTMLElement[]} */
    const bars = (kind, spans) => {
      const seen = spans
        .filter((span) => span.from <= to && from <= span.to)
        .map((span) => ({ ...span, to: span.to === Infinity ? now() : span.to }));
      // Merge the spans that share a pixel, since there may be thousands.
      /** @type {typeof seen} */
      const joined = [];
      for (const span of seen) {
        const last = joined.at(-1);
        if (last && kind !== "hold" && span.to - last.to < this.#length / width) {
          last.to = Math.max(last.to, span.to);
        } else {
          joined.push(span);
        }
      }
      return joined.map((span) => {
        const title = `${dateAndTime(span.from)}, ${duration(span.to - span.from)}: ${span.reason || kind}`;
        return this.#place(
          make("div", { className: kind, title: kind === "footage" ? "" : title }),
          span,
        );
      });
    };
    const rows = this.#clock.streams.map(({ listing, spans, gaps, events }) => {
      const holds = listing.holds.map((hold) => ({ ...spanOf(hold), reason: hold.reason }));
      const name = this.#clock.streams.length > 1 && make("span", "name", listing.name);
      return make(
        "div",
        "row",
        ...bars("footage", spans),
        ...bars("gap", gaps),
        ...bars("event", events),
        ...bars("hold", holds),
        name,
      );
    });
    setChildren(this.#rows, ...rows);
  }
}

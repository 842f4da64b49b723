// The timeline: each lane's footage, gaps, holds and events, the playhead, and the range that is selected.

import { now } from "./api.js";
import { spanOf } from "./deck.js";
import { fill, make } from "./dom.js";
import { clock, day, duration, moment } from "./format.js";

/** @typedef {import("./deck.js").Span} Span */

const [SECOND, MINUTE, HOUR, DAY] = [1e3, 60e3, 3600e3, 86400e3];
const STEPS = [1, 2, 5, 15, 30].map((n) => n * SECOND).concat([1, 2, 5, 15, 30].map((n) => n * MINUTE), [1, 3, 6, 12].map((n) => n * HOUR), [1, 2, 7, 30].map((n) => n * DAY));
const LENGTHS = [10 * SECOND, 120 * DAY];

export class Timeline {
  /** @type {Span} */
  view = { from: 0, to: 1 };
  /** @type {Span | null} */
  selection = null;
  #ruler = make("div", { className: "ruler", title: "Drag to move, scroll to zoom" });
  #rows = make("div", "rows");
  #head = make("div", "playhead");
  #handles = [make("div", "handle"), make("div", "handle")];
  #selected = make("div", "selected", ...this.#handles);
  element = make("div", "timeline", this.#ruler, this.#rows, this.#selected, this.#head);
  #isHeld = false;
  #wasInView = false;
  #drawnAt = 0;
  #deck;
  #onchange;

  /**
   * @param {import("./deck.js").Deck} deck
   * @param {() => void} onchange called when the view or the selection has changed
   */
  constructor(deck, onchange) {
    this.#deck = deck;
    this.#onchange = onchange;
    this.#drag(this.#ruler, (start) => (time) => this.show(this.view.from + start - time, this.#length));
    this.#drag(this.#rows, (start, event) => (event.shiftKey ? (time) => this.select(start, time) : this.#scrubber()));
    this.#handles.forEach((handle, side) =>
      this.#drag(handle, () => {
        const other = (side ? this.selection?.from : this.selection?.to) ?? 0;
        return (time) => this.select(other, time);
      }),
    );
    /** @type {(event: WheelEvent) => void} */
    const wheel = (event) => {
      event.preventDefault();
      if (Math.abs(event.deltaX) > Math.abs(event.deltaY)) this.show(this.view.from + (event.deltaX / 1000) * this.#length, this.#length);
      else this.zoom(2 ** Math.max(-1, Math.min(1, event.deltaY / 200)), this.#timeAt(event));
    };
    this.element.addEventListener("wheel", wheel, { passive: false });
  }

  /** @returns {number} */
  get #length() {
    return this.view.to - this.view.from;
  }

  /**
   * @param {MouseEvent} event
   * @returns {number}
   */
  #timeAt(event) {
    const box = this.element.getBoundingClientRect();
    return this.view.from + Math.max(0, Math.min(1, (event.clientX - box.left) / box.width)) * this.#length;
  }

  /**
   * @param {HTMLElement} element
   * @param {(start: number, event: PointerEvent) => (time: number, isLast: boolean) => void} begin
   * @returns {void}
   */
  #drag(element, begin) {
    element.onpointerdown = (down) => {
      if (down.button !== 0) return;
      const move = begin(this.#timeAt(down), down);
      element.setPointerCapture(down.pointerId);
      this.#isHeld = true;
      let time = this.#timeAt(down);
      element.onpointermove = (event) => move((time = this.#timeAt(event)), false);
      element.onlostpointercapture = () => {
        [element.onpointermove, this.#isHeld] = [null, false];
        if (element !== this.#ruler) move(time, true);
      };
    };
  }

  /**
   * A drag shows still pictures, each as soon as the last has come, and playing goes on after it.
   * @returns {(time: number, isLast: boolean) => void}
   */
  #scrubber() {
    const [deck, wasPlaying] = [this.#deck, this.#deck.isPlaying];
    let [askedAt, waiting] = [0, 0];
    /** @type {(time: number, isLast: boolean) => void} */
    const move = (time, isLast) => {
      clearTimeout(waiting);
      const isShown = deck.lanes.every((lane) => !lane.isActive || lane.screen.time !== undefined);
      if (!isLast && performance.now() < askedAt + (isShown ? 100 : 500)) {
        waiting = setTimeout(() => move(time, false), 30);
        return;
      }
      [askedAt, deck.isPlaying] = [performance.now(), isLast && wasPlaying];
      deck.seek(time);
    };
    return move;
  }

  /**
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
   * @param {number} factor
   * @param {number} [around] stays where it is; by default the playhead
   * @returns {void}
   */
  zoom(factor, around) {
    const length = Math.max(LENGTHS[0], Math.min(LENGTHS[1], this.#length * factor));
    const pivot = around ?? (this.#wasInView ? this.#deck.time : this.view.from + this.#length / 2);
    this.show(pivot - ((pivot - this.view.from) / this.#length) * length, length);
  }

  /**
   * @param {number} one
   * @param {number} other
   * @returns {void}
   */
  select(one, other) {
    this.selection = one === other ? null : { from: Math.min(one, other), to: Math.max(one, other) };
    this.tick();
    this.#onchange();
  }

  /**
   * @param {HTMLElement} element
   * @param {Span} span
   * @returns {HTMLElement}
   */
  #place(element, { from, to }) {
    const [left, right] = [from, to].map((time) => Math.max(-1, Math.min(101, ((time - this.view.from) / this.#length) * 100)));
    Object.assign(element.style, { left: `${left}%`, width: `${right - left}%` });
    return element;
  }

  /**
   * To be called many times a second. It keeps the playhead in view, unless that was moved away from.
   * @returns {void}
   */
  tick() {
    const time = this.#deck.time;
    const isInView = this.view.from <= time && time <= this.view.to;
    if (!isInView && this.#wasInView && !this.#isHeld) this.show(time - this.#length / 2, this.#length);
    else this.#wasInView = isInView;
    this.#head.style.left = `${((time - this.view.from) / this.#length) * 100}%`;
    this.#selected.hidden = !this.selection;
    if (this.selection) this.#place(this.#selected, this.selection);
    if (this.#deck.canBeLive && performance.now() > this.#drawnAt + Math.max(250, this.#length / 1000)) this.draw();
  }

  /** @returns {void} */
  draw() {
    this.#drawnAt = performance.now();
    const [width, { from, to }] = [this.element.clientWidth || innerWidth, this.view];
    const step = STEPS.find((step) => (step / this.#length) * width > 76) ?? 90 * DAY;
    const zone = new Date(from).getTimezoneOffset() * MINUTE;
    const marks = [];
    for (let time = Math.ceil((from - zone) / step) * step + zone; time < to; time += step) {
      const label = step >= DAY || clock(time) === "00:00:00" ? day(time) : clock(time).slice(0, step < MINUTE ? 8 : 5);
      marks.push(this.#place(make("span", "", label), { from: time, to: time + step }));
    }
    fill(this.#ruler, ...marks);
    /** @type {(kind: string, spans: (Span & {reason?: string | null})[]) => HTMLElement[]} */
    const bars = (kind, spans) => {
      const seen = spans.filter((span) => span.from <= to && from <= span.to).map((span) => ({ ...span, to: span.to === Infinity ? now() : span.to }));
      // Thousands may fall on one pixel.
      /** @type {typeof seen} */
      const joined = [];
      for (const span of seen) {
        const last = joined.at(-1);
        if (last && kind !== "hold" && span.to - last.to < this.#length / width) last.to = Math.max(last.to, span.to);
        else joined.push(span);
      }
      return joined.map((span) => {
        const title = `${moment(span.from)}, ${duration(span.to - span.from)}: ${span.reason || kind}`;
        return this.#place(make("div", { className: kind, title: kind === "footage" ? "" : title }), span);
      });
    };
    const rows = this.#deck.lanes.map(({ listing, spans, gaps, events }) => {
      const holds = listing.holds.map((hold) => ({ ...spanOf(hold), reason: hold.reason }));
      const name = this.#deck.lanes.length > 1 && make("span", "name", listing.name);
      return make("div", "row", ...bars("footage", spans), ...bars("gap", gaps), ...bars("event", events), ...bars("hold", holds), name);
    });
    fill(this.#rows, ...rows);
  }
}

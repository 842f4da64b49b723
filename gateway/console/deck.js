// The clock that several screens follow in step, and the requests for video that its moves need.

import { isLive, listing as list, now } from "./api.js";
import { toast } from "./dom.js";
import { Feed } from "./feed.js";
import { duration, iso } from "./format.js";
import { Overlay } from "./overlay.js";
import { Screen, isScan } from "./screen.js";

/** @typedef {{from: number, to: number}} Span */

/** Footage as new as this may not be listed yet, in milliseconds. */
const EDGE = 4000;
/** What a paused deck asks for beyond its picture, for steps. */
const WINDOW = 3000;
/** A screen with so many seconds in hand is not keeping up, and starts again. */
const MOST_AHEAD = 40;

/** @type {(span: import("./api.js").Span) => Span} */
export const spanOf = (span) => ({ from: Date.parse(span.from), to: Date.parse(span.to) });

/** One stream on the deck. It lists only a range of its footage, as an old stream may have millions of gaps. */
export class Lane {
  /** @type {Span[]} */
  spans = [];
  /** @type {(Span & {reason: string})[]} */
  gaps = [];
  /**
   * Those in view.
   * @type {(Span & {reason: string, clip: number})[]}
   */
  events = [];
  /** Whether it has video coming, or come. */
  isActive = false;

  /**
   * The range that is listed.
   * @type {Span}
   */
  listed = { from: 0, to: 0 };
  /**
   * Its spans, and beyond the range one on either side, which stands for the footage that is not listed.
   * @type {Span[]}
   */
  #assumed = [];
  #requests = 0;
  #answered = 0;

  /**
   * @param {import("./api.js").Listing} listing
   * @param {number} first when its oldest footage begins
   */
  constructor(listing, first) {
    this.screen = new Screen(listing.name);
    this.overlay = new Overlay(this.screen);
    this.listing = listing;
    this.first = first;
  }

  /**
   * A lane that lists nothing yet.
   * @param {string} name
   * @returns {Promise<Lane>}
   */
  static async find(name) {
    const listing = await list(name, { to: iso(0) });
    const first = listing.spans[0]?.from ?? listing.later;
    return new Lane(listing, first ? Date.parse(first) : now());
  }

  /**
   * @param {Span} range
   * @returns {Promise<void>}
   */
  async load(range) {
    const request = ++this.#requests;
    const listing = await list(this.listing.name, { from: iso(range.from), to: iso(range.to) });
    // Answers may overtake each other.
    if (request < this.#answered) return;
    this.#answered = request;
    this.listed = range;
    this.#update(listing);
    const before = listing.earlier ? [{ from: this.first, to: Date.parse(listing.earlier) }] : [];
    const after = listing.later ? [{ from: Date.parse(listing.later), to: Infinity }] : [];
    this.#assumed = [...before, ...this.spans, ...after];
    if (!listing.earlier) this.first = this.#assumed[0]?.from ?? this.first;
  }

  /**
   * @param {Span} range
   * @returns {boolean}
   */
  lists(range) {
    return this.listed.from <= range.from && range.to <= this.listed.to;
  }

  /**
   * @param {import("./api.js").Listing} listing
   * @returns {void}
   */
  #update(listing) {
    this.listing = listing;
    this.spans = listing.spans.map(spanOf);
    this.gaps = listing.gaps.map((gap) => ({ ...spanOf(gap), reason: gap.reason }));
    this.screen.problem = listing.state === "offline" ? listing.problem ?? "it is offline" : "";
    const last = this.spans.at(-1);
    if (!isLive(listing) || listing.later) return;
    if (listing.state === "offline") {
      const end = last?.to ?? (listing.earlier && Date.parse(listing.earlier));
      if (end) this.gaps.push({ from: end, to: Infinity, reason: this.screen.problem });
    } else if (last && now() < last.to + EDGE * 2) {
      last.to = Infinity;
    } else {
      this.spans.push({ from: now() - EDGE, to: Infinity });
    }
  }

  /**
   * Its spans, without the gaps that would go by in a moment.
   * @param {number} speed
   * @returns {Span[]}
   */
  stretches(speed) {
    /** @type {Span[]} */
    const joined = [];
    for (const span of this.#assumed) {
      const last = joined.at(-1);
      if (last && span.from - last.to < Math.max(1000, Math.abs(speed) * 500)) last.to = Math.max(last.to, span.to);
      else joined.push({ ...span });
    }
    return joined;
  }

  /**
   * @param {number} time
   * @returns {string} why it has no footage then
   */
  excuse(time) {
    const gap = this.gaps.find((gap) => gap.from <= time && time <= gap.to);
    if (gap) return `no footage: ${gap.reason}`;
    return this.listing.incomplete ? "no footage here, though disks that are offline may have some" : "no footage at this time";
  }
}

export class Deck {
  /** @type {Lane[]} */
  lanes = [];
  time = now();
  speed = 1;
  quality = "auto";
  isPlaying = true;
  isLive = false;
  hasSound = false;
  /** @type {Feed | null} */
  #feed = null;
  /** Where the footage that has been asked for ends, or another lane's begins. */
  #limit = Infinity;
  #askedTo = 0;
  #isRunning = false;
  #tickedAt = performance.now();

  /** @returns {number} */
  get #pace() {
    return this.isPlaying ? this.speed : 1;
  }

  /** @returns {boolean} */
  get canBeLive() {
    return this.lanes.some((lane) => isLive(lane.listing));
  }

  /** @returns {number | undefined} when the first picture on show was filmed */
  get #shownTime() {
    return this.lanes.find((lane) => lane.isActive)?.screen.time;
  }

  /**
   * Asks for the video that its present state needs.
   * @returns {void}
   */
  open() {
    this.#feed?.close();
    const [time, speed] = [this.time, this.#pace];
    /** @type {[Screen, import("./feed.js").Wanted][]} */
    const tiles = [];
    this.#askedTo = time + WINDOW;
    for (const lane of this.lanes) {
      const span = lane.stretches(speed).find((span) => span.from <= time && time <= span.to);
      const sound = this.hasSound && this.isPlaying && lane === this.lanes[0];
      const wanted = { name: lane.listing.name, quality: this.quality, speed, sound };
      // An end is always given, so that it is the deck that decides when to go live.
      const to = Math.min((span?.to ?? 0) + 1, this.isPlaying ? now() + 365 * 86400e3 : this.#askedTo);
      const range = speed < 0 ? { from: span?.from, to: time + 1 } : { from: Math.min(time, to - 50), to };
      lane.isActive = this.isLive ? isLive(lane.listing) : span !== undefined;
      if (lane.isActive) tiles.push([lane.screen, this.isLive ? wanted : { ...wanted, ...range }]);
      else lane.screen.blank(this.isLive ? "it is not being recorded" : lane.excuse(time));
    }
    this.#isRunning = false;
    this.#feed = new Feed(tiles, () => this.open());
    this.review();
  }

  /**
   * To be called when the lanes' footage has changed.
   * @returns {void}
   */
  review() {
    const way = Math.sign(this.#pace);
    const edges = this.lanes.flatMap((lane) => lane.stretches(this.#pace).flatMap((span) => [span.from, span.to]));
    this.#limit = way * edges.reduce((nearest, edge) => (edge * way > this.time * way ? Math.min(nearest, edge * way) : nearest), Infinity);
  }

  /** @returns {void} */
  close() {
    this.#feed?.close();
    this.lanes.forEach((lane) => lane.screen.close());
  }

  /**
   * To be called many times a second.
   * @returns {void}
   */
  tick() {
    const passed = Math.min(performance.now() - this.#tickedAt, 250);
    this.#tickedAt = performance.now();
    const screens = this.lanes.filter((lane) => lane.isActive).map((lane) => lane.screen);
    if (this.isLive) {
      screens.forEach((screen) => screen.followLive());
      this.time = screens.some((screen) => screen.problem || screen.failure) ? now() : this.#shownTime ?? now();
      return;
    }
    if (this.#isRunning) this.time += passed * this.speed;
    const ready = screens.map((screen) => screen.follow(this.time, this.#isRunning));
    this.#isRunning = this.isPlaying && ready.every(Boolean) && screens.some((screen) => !screen.failure);
    if (!this.isPlaying) return;
    if (this.speed > 1 && this.canBeLive && now() - EDGE < this.time) this.goLive();
    else if (!screens.length || (this.time - this.#limit) * this.speed >= 0) this.#passLimit(screens.length > 0);
    else if (screens.some((screen) => screen.ahead > MOST_AHEAD)) this.open();
  }

  /**
   * Goes on beyond the limit, and over any time that no lane has footage of.
   * @param {boolean} wasShowing
   * @returns {void}
   */
  #passLimit(wasShowing) {
    const [way, from] = [Math.sign(this.speed), wasShowing ? this.#limit : this.time];
    const beyond = this.lanes.flatMap((lane) => lane.stretches(this.speed)).filter((span) => (way > 0 ? from < span.to : span.from < from));
    const starts = beyond.map((span) => (way > 0 ? Math.max(span.from, from) : Math.min(span.to, from)) * way);
    if (starts.length) {
      this.time = starts.reduce((first, start) => Math.min(first, start)) * way + way;
      const skipped = Math.abs(this.time - from);
      if (skipped > 1000) toast(`Skipped ${duration(skipped)} with ${this.lanes[0].excuse((from + this.time) / 2)}.`);
    } else if (way > 0 && this.canBeLive) {
      return this.goLive();
    } else {
      [this.time, this.isPlaying, this.speed] = [from, false, 1];
    }
    this.open();
  }

  /** @returns {void} */
  goLive() {
    if (!this.canBeLive) return;
    [this.isLive, this.isPlaying, this.speed, this.time] = [true, true, 1, now()];
    this.open();
  }

  /**
   * @param {number} time
   * @returns {void}
   */
  seek(time) {
    if (this.canBeLive && this.isPlaying && now() - 1000 < time) return this.goLive();
    [this.isLive, this.time] = [false, this.canBeLive ? Math.min(time, now() - 500) : time];
    this.open();
  }

  /**
   * @param {boolean} isPlaying
   * @returns {void}
   */
  play(isPlaying) {
    if (isPlaying === this.isPlaying) return;
    const spans = this.lanes.flatMap((lane) => lane.stretches(1));
    const isAtEnd = isPlaying && this.speed > 0 && !this.canBeLive && spans.every((span) => span.to <= this.time);
    // It stops on the picture that was seen, which in a scan may be well behind the clock.
    const time = isAtEnd ? spans.reduce((first, span) => Math.min(first, span.from), this.time) : (!isPlaying && this.#shownTime) || this.time;
    [this.time, this.isPlaying, this.isLive] = [time, isPlaying, false];
    this.open();
  }

  /**
   * @param {number} speed
   * @returns {void}
   */
  setSpeed(speed) {
    if (this.isLive && speed >= 1) return;
    if (this.isPlaying && isScan(this.speed)) this.time = this.#shownTime ?? this.time;
    [this.speed, this.isPlaying, this.isLive] = [speed, true, false];
    this.open();
  }

  /**
   * Pauses, or shows the first lane's next picture or the one before.
   * @param {1 | -1} way
   * @returns {void}
   */
  step(way) {
    if (this.isPlaying) return this.play(false);
    const frames = this.lanes.find((lane) => lane.isActive)?.screen.frames ?? [];
    const at = frames.filter((frame) => frame.time <= this.time + 0.001).length - 1;
    const next = frames[at + way];
    if (at < 0 || (!next && way > 0 && this.time < this.#askedTo - WINDOW + 500)) return;
    this.time = next?.time ?? frames[at].time + way * (way > 0 ? WINDOW / 6 : 5);
    // The last frames of a range may lack those that are shown between them.
    if (!next || this.#askedTo - 1000 < next.time) this.open();
  }
}

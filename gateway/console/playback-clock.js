// The playback clock that several tiles follow in step, and the video requests that it makes.
//
// The playback page owns the clock. Each seek or change of speed replaces its one request to the
// gateway, and a broken connection is opened again. Times are milliseconds since the Unix epoch.

import { isLive, listing as list, now } from "./api.js";
import { toast } from "./dom.js";
import { duration, iso } from "./format.js";
import { Overlay } from "./overlay.js";
import { StreamClient } from "./stream-client.js";
import { Tile, isScan } from "./tile.js";

/** @typedef {{from: number, to: number}} Span */

/** Footage newer than this may not be listed yet. */
const LIVE_EDGE_MILLIS = 4000;
/** How much video beyond the current frame is requested while paused, for stepping. */
const PAUSED_LOOKAHEAD_MILLIS = 3000;
/** A tile with more video than this waiting is not keeping up, so the request is made again. */
const MAX_BUFFERED_SECONDS = 40;

/**
 * Parses a span of the API into milliseconds.
 * @type {(span: import("./api.js").Span) => Span}
 */
export const spanOf = (span) => ({ from: Date.parse(span.from), to: Date.parse(span.to) });

/**
 * One stream on the playback page, with its tile. Only a range of its footage is listed, since an
 * old stream may have millions of gaps.
 */
export class PlaybackStream {
  /**
   * The footage within the listed range.
   * @type {Span[]}
   */
  spans = [];
  /** @type {(Span & {reason: string})[]} */
  gaps = [];
  /**
   * The analytics events in the timeline's view.
   * @type {(Span & {reason: string, clip: number})[]}
   */
  events = [];
  /** Whether the current request includes video of this stream. */
  isActive = false;

  /**
   * The range for which `spans` and `gaps` are known.
   * @type {Span}
   */
  listed = { from: 0, to: 0 };
  /**
   * The listed spans, plus one on either side that stands for the footage outside the listed range.
   * @type {Span[]}
   */
  #assumed = [];
  /** The number of the latest listing request. */
  #requests = 0;
  /** The number of the latest listing request whose reply was applied. */
  #answered = 0;

  /**
   * @param {import("./api.js").Listing} listing
   * @param {number} first the start time of the stream's oldest footage
   */
  constructor(listing, first) {
    this.tile = new Tile(listing.name);
    this.overlay = new Overlay(this.tile);
    this.listing = listing;
    this.first = first;
  }

  /**
   * Looks up a stream by name, without listing any of its footage yet.
   * @param {string} name
   * @returns {Promise<PlaybackStream>}
   */
  static async find(name) {
    const listing = await list(name, { to: iso(0) });
    const first = listing.spans[0]?.from ?? listing.later;
    return new PlaybackStream(listing, first ? Date.parse(first) : now());
  }

  /**
   * Lists the footage in `range`, replacing the previous listing.
   * @param {Span} range
   * @returns {Promise<void>}
   */
  async load(range) {
    const request = ++this.#requests;
    const listing = await list(this.listing.name, { from: iso(range.from), to: iso(range.to) });
    // Replies may arrive out of order.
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
   * Whether the listed range covers `range`.
   * @param {Span} range
   * @returns {boolean}
   */
  lists(range) {
    return this.listed.from <= range.from && range.to <= this.listed.to;
  }

  /**
   * Applies a listing. For a live stream, the last span or gap is left open-ended.
   * @param {import("./api.js").Listing} listing
   * @returns {void}
   */
  #update(listing) {
    this.listing = listing;
    this.spans = listing.spans.map(spanOf);
    this.gaps = listing.gaps.map((gap) => ({ ...spanOf(gap), reason: gap.reason }));
    this.tile.problem = listing.state === "offline" ? (listing.problem ?? "it is offline") : "";
    const last = this.spans.at(-1);
    if (!isLive(listing) || listing.later) return;
    if (listing.state === "offline") {
      const end = last?.to ?? (listing.earlier && Date.parse(listing.earlier));
      if (end) this.gaps.push({ from: end, to: Infinity, reason: this.tile.problem });
    } else if (last && now() < last.to + LIVE_EDGE_MILLIS * 2) {
      last.to = Infinity;
    } else {
      this.spans.push({ from: now() - LIVE_EDGE_MILLIS, to: Infinity });
    }
  }

  /**
   * The spans of footage, merged across gaps that would pass in a moment at `speed`.
   * @param {number} speed
   * @returns {Span[]}
   */
  mergedSpans(speed) {
    /** @type {Span[]} */
    const joined = [];
    for (const span of this.#assumed) {
      const last = joined.at(-1);
      if (last && span.from - last.to < Math.max(1000, Math.abs(speed) * 500)) {
        last.to = Math.max(last.to, span.to);
      } else {
        joined.push({ ...span });
      }
    }
    return joined;
  }

  /**
   * Explains why the stream has no footage at `time`.
   * @param {number} time
   * @returns {string}
   */
  gapReason(time) {
    const gap = this.gaps.find((gap) => gap.from <= time && time <= gap.to);
    if (gap) return `no footage: ${gap.reason}`;
    return this.listing.incomplete
      ? "no footage here, though disks that are offline may have some"
      : "no footage at this time";
  }
}

/** The position, speed and mode of playback, shared by all streams on the page. */
export class PlaybackClock {
  /** @type {PlaybackStream[]} */
  streams = [];
  time = now();
  speed = 1;
  quality = "auto";
  isPlaying = true;
  isLive = false;
  hasAudio = false;
  /** @type {StreamClient | null} */
  #client = null;
  /** The next time, in the direction of play, at which any stream's footage begins or ends. */
  #limit = Infinity;
  /** The end of the range that was requested while paused. */
  #requestedTo = 0;
  /** Whether time is advancing. It waits until every tile is ready. */
  #isRunning = false;
  #tickedAt = performance.now();

  /**
   * The speed at which video is requested: normal speed while paused.
   * @returns {number}
   */
  get #requestSpeed() {
    return this.isPlaying ? this.speed : 1;
  }

  /**
   * Whether any of the streams has a live source.
   * @returns {boolean}
   */
  get canBeLive() {
    return this.streams.some((stream) => isLive(stream.listing));
  }

  /**
   * The capture time of the frame that the first active tile shows.
   * @returns {number | undefined}
   */
  get #shownTime() {
    return this.streams.find((stream) => stream.isActive)?.tile.time;
  }

  /**
   * Requests the video for the current time, speed and mode, replacing any previous request.
   * @returns {void}
   */
  open() {
    this.#client?.close();
    const time = this.time;
    const speed = this.#requestSpeed;
    /** @type {[Tile, import("./stream-client.js").VideoRequest][]} */
    const subscriptions = [];
    this.#requestedTo = time + PAUSED_LOOKAHEAD_MILLIS;
    for (const stream of this.streams) {
      const span = stream.mergedSpans(speed).find((span) => span.from <= time && time <= span.to);
      const sound = this.hasAudio && this.isPlaying && stream === this.streams[0];
      const wanted = { name: stream.listing.name, quality: this.quality, speed, sound };
      // Always give an end, so that the clock, and not the gateway, decides when to go live.
      const to = Math.min(
        (span?.to ?? 0) + 1,
        this.isPlaying ? now() + 365 * 86400e3 : this.#requestedTo,
      );
      const range =
        speed < 0 ? { from: span?.from, to: time + 1 } : { from: Math.min(time, to - 50), to };
      stream.isActive = this.isLive ? isLive(stream.listing) : span !== undefined;
      if (stream.isActive) {
        subscriptions.push([stream.tile, this.isLive ? wanted : { ...wanted, ...range }]);
      } else {
        stream.tile.blank(this.isLive ? "it is not being recorded" : stream.gapReason(time));
      }
    }
    this.#isRunning = false;
    this.#client = new StreamClient(subscriptions, () => this.open());
    this.updateLimit();
  }

  /**
   * Recomputes where the footage next begins or ends. Call it when any listing has changed.
   * @returns {void}
   */
  updateLimit() {
    const direction = Math.sign(this.#requestSpeed);
    const edges = this.streams.flatMap((stream) =>
      stream.mergedSpans(this.#requestSpeed).flatMap((span) => [span.from, span.to]),
    );
    let nearest = Infinity;
    for (const edge of edges) {
      if (edge * direction > this.time * direction) nearest = Math.min(nearest, edge * direction);
    }
    this.#limit = direction * nearest;
  }

  /** @returns {void} */
  close() {
    this.#client?.close();
    for (const stream of this.streams) stream.tile.close();
  }

  /**
   * Advances the clock, and makes the tiles follow it. Call it many times a second.
   * @returns {void}
   */
  tick() {
    const passed = Math.min(performance.now() - this.#tickedAt, 250);
    this.#tickedAt = performance.now();
    const tiles = this.streams.filter((stream) => stream.isActive).map((stream) => stream.tile);
    if (this.isLive) {
      for (const tile of tiles) tile.followLive();
      this.time = tiles.some((tile) => tile.problem || tile.failure)
        ? now()
        : (this.#shownTime ?? now());
      return;
    }
    if (this.#isRunning) this.time += passed * this.speed;
    const ready = tiles.map((tile) => tile.follow(this.time, this.#isRunning));
    this.#isRunning = this.isPlaying && ready.every(Boolean) && tiles.some((tile) => !tile.failure);
    if (!this.isPlaying) return;
    if (this.speed > 1 && this.canBeLive && now() - LIVE_EDGE_MILLIS < this.time) {
      this.goLive();
    } else if (!tiles.length || (this.time - this.#limit) * this.speed >= 0) {
      this.#passLimit(tiles.length > 0);
    } else if (tiles.some((tile) => tile.ahead > MAX_BUFFERED_SECONDS)) {
      this.open();
    }
  }

  /**
   * Continues past the limit, skipping any time at which no stream has footage. At the end of all
   * footage, goes live or pauses.
   * @param {boolean} wasShowing
   * @returns {void}
   */
  #passLimit(wasShowing) {
    const direction = Math.sign(this.speed);
    const from = wasShowing ? this.#limit : this.time;
    const beyond = this.streams
      .flatMap((stream) => stream.mergedSpans(this.speed))
      .filter((span) => (direction > 0 ? from < span.to : span.from < from));
    const starts = beyond.map(
      (span) => (direction > 0 ? Math.max(span.from, from) : Math.min(span.to, from)) * direction,
    );
    if (starts.length) {
      this.time = starts.reduce((first, start) => Math.min(first, start)) * direction + direction;
      const skipped = Math.abs(this.time - from);
      if (skipped > 1000) {
        toast(
          `Skipped ${duration(skipped)} with ${this.streams[0].gapReason((from + this.time) / 2)}.`,
        );
      }
    } else if (direction > 0 && this.canBeLive) {
      return this.goLive();
    } else {
      this.time = from;
      this.isPlaying = false;
      this.speed = 1;
    }
    this.open();
  }

  /**
   * Switches to live video, if any stream has it.
   * @returns {void}
   */
  goLive() {
    if (!this.canBeLive) return;
    this.isLive = true;
    this.isPlaying = true;
    this.speed = 1;
    this.time = now();
    this.open();
  }

  /**
   * Moves to `time`, or goes live if that is about now.
   * @param {number} time
   * @returns {void}
   */
  seek(time) {
    if (this.canBeLive && this.isPlaying && now() - 1000 < time) return this.goLive();
    this.isLive = false;
    this.time = this.canBeLive ? Math.min(time, now() - 500) : time;
    this.open();
  }

  /**
   * Plays or pauses. Playing from the end of a clip starts it again.
   * @param {boolean} isPlaying
   * @returns {void}
   */
  play(isPlaying) {
    if (isPlaying === this.isPlaying) return;
    const spans = this.streams.flatMap((stream) => stream.mergedSpans(1));
    const isAtEnd =
      isPlaying && this.speed > 0 && !this.canBeLive && spans.every((span) => span.to <= this.time);
    let time = this.time;
    if (isAtEnd) {
      time = spans.reduce((first, span) => Math.min(first, span.from), this.time);
    } else if (!isPlaying) {
      // Pause on the frame that is shown, which in fast scan may be well behind the clock.
      time = this.#shownTime || this.time;
    }
    this.time = time;
    this.isPlaying = isPlaying;
    this.isLive = false;
    this.open();
  }

  /**
   * Plays at `speed`, which is negative for reverse. Live video cannot go faster.
   * @param {number} speed
   * @returns {void}
   */
  setSpeed(speed) {
    if (this.isLive && speed >= 1) return;
    if (this.isPlaying && isScan(this.speed)) this.time = this.#shownTime ?? this.time;
    this.speed = speed;
    this.isPlaying = true;
    this.isLive = false;
    this.open();
  }

  /**
   * Pauses if playing. Otherwise shows the next or previous frame of the first active stream.
   * @param {1 | -1} direction
   * @returns {void}
   */
  step(direction) {
    if (this.isPlaying) return this.play(false);
    const frames = this.streams.find((stream) => stream.isActive)?.tile.frames ?? [];
    const at = frames.filter((frame) => frame.time <= this.time + 0.001).length - 1;
    const next = frames[at + direction];
    if (
      at < 0 ||
      (!next && direction > 0 && this.time < this.#requestedTo - PAUSED_LOOKAHEAD_MILLIS + 500)
    ) {
      return;
    }
    this.time =
      next?.time ?? frames[at].time + direction * (direction > 0 ? PAUSED_LOOKAHEAD_MILLIS / 6 : 5);
    // With frame reordering, the end of a requested range may lack some frames, so request more.
    if (!next || this.#requestedTo - 1000 < next.time) this.open();
  }
}

// One stream's tile: its picture, and in words whatever keeps that from being shown.

import { make, say, sentence, toast } from "./dom.js";
import { duration } from "./format.js";
import { Reel, canDecode } from "./reel.js";

/**
 * @typedef {{type: "start"} | {type: "blind"}
 *   | {type: "picture" | "sound", codec: string | null, name: string, format: string, layer: string | null}
 *   | {type: "gap", from: number, to: number, reason: string}
 *   | {type: "end", failure: string | null}} Note
 */

/** Live video is kept about so many seconds behind what has come, and jumps if it is over the second. */
const LAG = [0.3, 1.2];

/** @type {(speed: number) => boolean} */
export const isScan = (speed) => speed < 0 || speed > 2;

export class Screen {
  #video = make("video", { muted: true, playsInline: true });
  #audio = make("audio");
  /** The last picture, until the next request has one. */
  #still = make("canvas", { hidden: true });
  #message = make("p", "message");
  #badge = make("span", "badge");
  /** @type {Reel | null} */
  #pictures = null;
  /** @type {Reel | null} */
  #sound = null;
  #speed = 1;
  #hasEnded = false;
  #jumpedAt = 0;
  /** The type of its pictures, if they can be decoded, and what a reel needs before the first. */
  #type = "";
  #header = new Uint8Array();
  /** Why it has no picture for now, though its video goes on. */
  #trouble = "";
  /** Why its video has stopped. */
  failure = "";
  /** What the cluster says is wrong with its source. */
  problem = "";

  /** @param {string} name */
  constructor(name) {
    this.name = name;
    const caption = make("figcaption", "", make("span", "name", name), this.#badge);
    this.element = make("figure", "screen", this.#video, this.#still, this.#audio, this.#message, caption);
  }

  /**
   * @param {import("./feed.js").Wanted} wanted
   * @returns {void}
   */
  begin(wanted) {
    this.#speed = wanted.speed;
    this.#clear();
  }

  /** @returns {void} */
  #clear() {
    const [video, still] = [this.#video, this.#still];
    if (still.hidden && video.readyState >= video.HAVE_CURRENT_DATA) {
      const scale = Math.min(1, 1280 / video.videoWidth);
      Object.assign(still, { width: video.videoWidth * scale, height: video.videoHeight * scale, hidden: false });
      still.getContext("2d")?.drawImage(video, 0, 0, still.width, still.height);
    }
    this.close();
    [this.#hasEnded, this.failure, this.#trouble, this.#jumpedAt] = [false, "", "", 0];
  }

  /** @returns {void} */
  close() {
    [this.#pictures, this.#sound].forEach((reel) => reel?.close());
    [this.#pictures, this.#sound] = [null, null];
  }

  /**
   * Shows no picture, as one from another time would mislead.
   * @param {string} why
   * @returns {void}
   */
  blank(why) {
    this.close();
    this.#still.hidden = true;
    say(this.#badge, "");
    this.#tell(why, false);
  }

  /**
   * @param {Note} note
   * @returns {void}
   */
  note(note) {
    if (note.type === "start") {
      this.#clear();
    } else if (note.type === "end") {
      [this.#hasEnded, this.failure] = [true, note.failure ?? ""];
      this.#pictures?.flush();
    } else if (note.type === "gap") {
      if (!isScan(this.#speed)) toast(`${this.name}: ${note.to > note.from ? duration(note.to - note.from) : "something"} is missing, as ${note.reason}.`);
    } else if (note.type === "blind") {
      this.#lose("there is only sound here, which plays in an export");
    } else if (note.type === "picture") {
      const type = `video/mp4; codecs="${note.codec}"`;
      this.#type = note.codec && canDecode(type) ? type : "";
      if (!this.#type) this.#lose(`this browser cannot decode ${note.format}; it is still recorded, and can be exported`);
      const layer = note.layer && !note.layer.startsWith("scan") ? ` · ${note.layer}` : "";
      say(this.#badge, `${note.format.split(" ").at(-1)?.replace("x", "×")}${layer}`);
    } else {
      const type = `audio/mp4; codecs="${note.codec}"`;
      /** @type {() => void} */
      const cannot = () => toast(`This browser cannot decode ${note.name} sound. It is in exports.`);
      if (note.codec && canDecode(type)) (this.#sound ??= new Reel(this.#audio, cannot)).setType(type);
      else cannot();
    }
  }

  /**
   * Has no picture until a key frame comes that can be decoded.
   * @param {string} why
   * @returns {void}
   */
  #lose(why) {
    this.#pictures?.close();
    [this.#pictures, this.#trouble, this.#still.hidden, this.#jumpedAt] = [null, why, true, 0];
  }

  /**
   * @param {Uint8Array} header
   * @returns {void}
   */
  setHeader(header) {
    this.#header = header;
    if (this.#type) this.#pictures?.setType(this.#type, header);
  }

  /**
   * @param {boolean} isPicture
   * @param {import("./reel.js").Frame} frame
   * @param {Uint8Array} data
   * @returns {void}
   */
  add(isPicture, frame, data) {
    if (isPicture && !this.#pictures && this.#type && frame.isKey) {
      // One damaged picture ends a media element, so it is given another.
      this.#pictures = new Reel(this.#video, () => this.#lose("this browser cannot decode the pictures here; it tries again at each key frame"));
      this.#pictures.setType(this.#type, this.#header);
    }
    const reel = isPicture ? this.#pictures : this.#sound;
    reel?.add(frame, data);
    if (isScan(this.#speed)) reel?.flush();
  }

  /** @returns {import("./reel.js").Frame[]} */
  get frames() {
    return this.#pictures?.frames ?? [];
  }

  /** @returns {number | undefined} when the picture that it shows was filmed */
  get time() {
    const at = this.#pictures?.lastThat((frame) => frame.shown <= this.#video.currentTime + 0.0005) ?? -1;
    return this.#still.hidden ? this.frames[at]?.time : undefined;
  }

  /** @returns {number} its picture's width over its height */
  get aspect() {
    return this.#video.videoWidth / this.#video.videoHeight || 0;
  }

  /** @returns {number} the seconds of video that wait to be shown */
  get ahead() {
    return this.#video.currentTime ? (this.#pictures?.end ?? 0) - this.#video.currentTime : 0;
  }

  /**
   * @param {string} text
   * @param {boolean} isWaiting
   * @returns {void}
   */
  #tell(text, isWaiting) {
    say(this.#message, text && sentence(text));
    this.element.classList.toggle("waiting", isWaiting && !text);
  }

  /** @returns {boolean} whether it has a picture, where it was last told to be */
  #settle() {
    const video = this.#video;
    const isThere = video.currentTime > 0 && !video.seeking && video.readyState >= video.HAVE_CURRENT_DATA;
    if (isThere || this.failure) this.#still.hidden = true;
    if (isThere) this.#trouble = "";
    return isThere;
  }

  /**
   * Stays close behind what has come. To be called several times a second.
   * @returns {void}
   */
  followLive() {
    const [video, reel, isThere] = [this.#video, this.#pictures, this.#settle()];
    this.#tell(this.failure || this.problem || this.#trouble, !isThere);
    if (!reel?.frames.length || reel.end < 0) return;
    const lag = reel.end - video.currentTime;
    // A device that decodes too slowly would do nothing but jump.
    if (lag > LAG[1] && !video.seeking && performance.now() > this.#jumpedAt) {
      video.currentTime = Math.max(reel.frames[0].shown, reel.end - LAG[0]);
      this.#jumpedAt = performance.now() + 2000;
    }
    run(video, lag > LAG[0] * 2 ? 1.15 : 1);
    this.#followWithSound(isThere);
  }

  /**
   * Shows the footage at `time`. To be called many times a second.
   * @param {number} time
   * @param {boolean} isRunning whether that is moving on
   * @returns {boolean} whether it is ready for it to
   */
  follow(time, isRunning) {
    const [video, reel, speed] = [this.#video, this.#pictures, this.#speed];
    const isOver = this.#hasEnded || this.failure !== "";
    // After trouble, pictures begin again at a time that the clock has yet to reach.
    if (!reel?.frames.length || (this.#trouble && (reel.frames[0].time - time) * speed > 0)) {
      this.#tell(this.failure || this.#trouble || (isOver ? "there is no picture here" : ""), true);
      if (isOver) this.#still.hidden = true;
      return isOver || this.#trouble !== "";
    }
    const at = Math.max(reel.lastThat((frame) => (frame.time - time) * speed <= 0.001), 0);
    const [frame, next] = [reel.frames[at], reel.frames[at + 1]];
    const exact = frame.shown + 0.0002;
    const between = Math.min(exact + Math.max((time - frame.time) / 1000 / speed, 0), next?.shown ?? reel.end);
    // Until a later frame has come, this may be only the key frame that leads up to it.
    const hasCome = exact < reel.end && (isScan(speed) || isOver || next !== undefined);
    if (isRunning && !isScan(speed) && (next || !isOver)) {
      const drift = between - video.currentTime;
      if (Math.abs(drift) > 0.5 && !video.seeking) video.currentTime = between;
      run(video, Math.abs(drift) < 0.05 ? 1 : drift > 0 ? 1.1 : 0.9);
    } else {
      video.pause();
      const isElsewhere = video.currentTime < frame.shown || (next?.shown ?? Infinity) <= video.currentTime;
      if (hasCome && isElsewhere && !video.seeking) video.currentTime = exact;
    }
    const isThere = this.#settle();
    const isReady = isScan(speed) ? video.currentTime > 0 && this.#still.hidden : isThere && (isOver || between + 0.08 < reel.end);
    this.#tell(next ? "" : this.failure, !isReady && !isThere);
    this.#followWithSound(isRunning);
    return isReady || this.failure !== "";
  }

  /**
   * @param {boolean} isRunning
   * @returns {void}
   */
  #followWithSound(isRunning) {
    const [audio, time] = [this.#audio, this.#video.currentTime];
    if (!this.#sound || !isRunning || this.#sound.end < time) return audio.pause();
    if (Math.abs(audio.currentTime - time) > 0.25 && !audio.seeking) audio.currentTime = time + 0.05;
    run(audio, this.#video.playbackRate);
  }
}

/**
 * @param {HTMLMediaElement} element
 * @param {number} rate
 * @returns {void}
 */
function run(element, rate) {
  if (element.playbackRate !== rate) element.playbackRate = rate;
  // It is refused when a pause overtakes it, and is asked for again at the next tick.
  if (element.paused && !element.ended) element.play().catch(() => {});
}

// One stream's tile: its video, or a message that says why there is none.
//
// The live grid or a stream of the playback page owns the tile. If decoding fails, the tile says
// so, and starts again at the next key frame.

import { make, setText, toSentence, toast } from "./dom.js";
import { duration } from "./format.js";
import { MediaBuffer, canDecode } from "./media-buffer.js";

/**
 * A JSON message from the gateway about a tile's stream.
 * @typedef {{type: "start"} | {type: "blind"}
 *   | {type: "picture" | "sound", codec: string | null, name: string, format: string,
 *      layer: string | null}
 *   | {type: "gap", from: number, to: number, reason: string}
 *   | {type: "end", failure: string | null}} ControlMessage
 */

/** Live video plays about this far behind the newest frame. */
const TARGET_LAG_SECONDS = 0.3;
/** Live video jumps ahead once it is further behind than this. */
const MAX_LAG_SECONDS = 1.2;

/**
 * Whether `speed` is played as fast scan, with key frames only.
 * @type {(speed: number) => boolean}
 */
export const isScan = (speed) => speed < 0 || speed > 2;

/** The video and audio elements of one stream, with its caption and messages. */
export class Tile {
  #video = make("video", { muted: true, playsInline: true });
  #audio = make("audio");
  /** A copy of the last frame, shown until the next request has one. */
  #still = make("canvas", { hidden: true });
  #message = make("p", "message");
  #badge = make("span", "badge");
  /** @type {MediaBuffer | null} */
  #videoBuffer = null;
  /** @type {MediaBuffer | null} */
  #audioBuffer = null;
  #speed = 1;
  /** Whether the gateway has ended the current request. */
  #hasEnded = false;
  /** The earliest `performance.now()` at which live video may jump ahead again. */
  #nextJumpAt = 0;
  /** The video's MIME type; empty if the browser cannot decode it. */
  #type = "";
  /** The initialization data that a new video buffer needs. */
  #header = new Uint8Array();
  /** Why there is no video at present, although the request continues. */
  #videoProblem = "";
  /** Why the request has failed; empty if it has not. */
  failure = "";
  /** What the cluster reports to be wrong with the stream's source. */
  problem = "";

  /** @param {string} name */
  constructor(name) {
    this.name = name;
    const caption = make("figcaption", "", make("span", "name", name), this.#badge);
    this.element = make(
      "figure",
      "screen",
      this.#video,
      this.#still,
      this.#audio,
      this.#message,
      caption,
    );
  }

  /**
   * Prepares for a new request.
   * @param {import("./stream-client.js").VideoRequest} wanted
   * @returns {void}
   */
  begin(wanted) {
    this.#speed = wanted.speed;
    this.#clear();
  }

  /**
   * Drops the buffers, keeping the current frame on show as a still.
   * @returns {void}
   */
  #clear() {
    const video = this.#video;
    const still = this.#still;
    if (still.hidden && video.readyState >= video.HAVE_CURRENT_DATA) {
      const scale = Math.min(1, 1280 / video.videoWidth);
      Object.assign(still, {
        width: video.videoWidth * scale,
        height: video.videoHeight * scale,
        hidden: false,
      });
      still.getContext("2d")?.drawImage(video, 0, 0, still.width, still.height);
    }
    this.close();
    this.#hasEnded = false;
    this.failure = "";
    this.#videoProblem = "";
    this.#nextJumpAt = 0;
  }

  /**
   * Frees the buffers and their decoders.
   * @returns {void}
   */
  close() {
    this.#videoBuffer?.close();
    this.#audioBuffer?.close();
    this.#videoBuffer = null;
    this.#audioBuffer = null;
  }

  /**
   * Shows `why` and no video, since a frame from another time would mislead.
   * @param {string} why
   * @returns {void}
   */
  blank(why) {
    this.close();
    this.#still.hidden = true;
    setText(this.#badge, "");
    this.#showMessage(why, false);
  }

  /**
   * Handles a control message from the gateway.
   * @param {ControlMessage} message
   * @returns {void}
   */
  onControlMessage(message) {
    if (message.type === "start") {
      this.#clear();
    } else if (message.type === "end") {
      this.#hasEnded = true;
      this.failure = message.failure ?? "";
      this.#videoBuffer?.flush();
    } else if (message.type === "gap") {
      if (!isScan(this.#speed)) {
        toast(
          `${this.name}: ${message.to > message.from ? duration(message.to - message.from) : "something"} is missing, as ${message.reason}.`,
        );
      }
    } else if (message.type === "blind") {
      this.#dropVideo("there is only sound here, which plays in an export");
    } else if (message.type === "picture") {
      const type = `video/mp4; codecs="${message.codec}"`;
      this.#type = message.codec && canDecode(type) ? type : "";
      if (!this.#type) {
        this.#dropVideo(
          `this browser cannot decode ${message.format}; it is still recorded, and can be exported`,
        );
      }
      const layer = message.layer && !message.layer.startsWith("scan") ? ` · ${message.layer}` : "";
      setText(this.#badge, `${message.format.split(" ").at(-1)?.replace("x", "×")}${layer}`);
    } else {
      const type = `audio/mp4; codecs="${message.codec}"`;
      /** @type {() => void} */
      const reportUndecodable = () =>
        toast(`This browser cannot decode ${message.name} sound. It is in exports.`);
      if (message.codec && canDecode(type)) {
        (this.#audioBuffer ??= new MediaBuffer(this.#audio, reportUndecodable)).setType(type);
      } else {
        reportUndecodable();
      }
    }
  }

  /**
   * Drops the video until a key frame arrives that can be decoded.
   * @param {string} why
   * @returns {void}
   */
  #dropVideo(why) {
    this.#videoBuffer?.close();
    this.#videoBuffer = null;
    this.#videoProblem = why;
    this.#still.hidden = true;
    this.#nextJumpAt = 0;
  }

  /**
   * Sets the initialization data for the video frames that follow.
   * @param {Uint8Array} header
   * @returns {void}
   */
  setHeader(header) {
    this.#header = header;
    if (this.#type) this.#videoBuffer?.setType(this.#type, header);
  }

  /**
   * Adds a video or audio frame. Video starts at the first key frame that can be decoded.
   * @param {boolean} isVideo
   * @param {import("./media-buffer.js").Frame} frame
   * @param {Uint8Array} data
   * @returns {void}
   */
  add(isVideo, frame, data) {
    if (isVideo && !this.#videoBuffer && this.#type && frame.isKey) {
      // One damaged frame ends a media source, so a new one is created.
      this.#videoBuffer = new MediaBuffer(this.#video, () =>
        this.#dropVideo(
          "this browser cannot decode the pictures here; it tries again at each key frame",
        ),
      );
      this.#videoBuffer.setType(this.#type, this.#header);
    }
    const buffer = isVideo ? this.#videoBuffer : this.#audioBuffer;
    buffer?.add(frame, data);
    if (isScan(this.#speed)) buffer?.flush();
  }

  /**
   * The buffered video frames, in presentation order.
   * @returns {import("./media-buffer.js").Frame[]}
   */
  get frames() {
    return this.#videoBuffer?.frames ?? [];
  }

  /**
   * The capture time of the frame that is shown; undefined while there is none.
   * @returns {number | undefined}
   */
  get time() {
    const at =
      this.#videoBuffer?.findLastIndex(
        (frame) => frame.mediaTime <= this.#video.currentTime + 0.0005,
      ) ?? -1;
    return this.#still.hidden ? this.frames[at]?.time : undefined;
  }

  /**
   * The video's width divided by its height; 0 if not known yet.
   * @returns {number}
   */
  get aspect() {
    return this.#video.videoWidth / this.#video.videoHeight || 0;
  }

  /**
   * The seconds of video that are buffered ahead of the current frame.
   * @returns {number}
   */
  get ahead() {
    return this.#video.currentTime ? (this.#videoBuffer?.end ?? 0) - this.#video.currentTime : 0;
  }

  /**
   * Shows `text` over the video. With no text, shows a spinner if `isWaiting`.
   * @param {string} text
   * @param {boolean} isWaiting
   * @returns {void}
   */
  #showMessage(text, isWaiting) {
    setText(this.#message, text && toSentence(text));
    this.element.classList.toggle("waiting", isWaiting && !text);
  }

  /**
   * Returns whether the video has a frame at its current position, and if so hides the still.
   * @returns {boolean}
   */
  #checkReady() {
    const video = this.#video;
    const hasFrame =
      video.currentTime > 0 && !video.seeking && video.readyState >= video.HAVE_CURRENT_DATA;
    if (hasFrame || this.failure) this.#still.hidden = true;
    if (hasFrame) this.#videoProblem = "";
    return hasFrame;
  }

  /**
   * Plays just behind the newest frame. Call it several times a second.
   * @returns {void}
   */
  followLive() {
    const video = this.#video;
    const buffer = this.#videoBuffer;
    const hasFrame = this.#checkReady();
    this.#showMessage(this.failure || this.problem || this.#videoProblem, !hasFrame);
    if (!buffer?.frames.length || buffer.end < 0) return;
    const lag = buffer.end - video.currentTime;
    // Limit the jumps, or a device that decodes too slowly would do nothing else.
    if (lag > MAX_LAG_SECONDS && !video.seeking && performance.now() > this.#nextJumpAt) {
      video.currentTime = Math.max(buffer.frames[0].mediaTime, buffer.end - TARGET_LAG_SECONDS);
      this.#nextJumpAt = performance.now() + 2000;
    }
    playAt(video, lag > TARGET_LAG_SECONDS * 2 ? 1.15 : 1);
    this.#syncAudio(hasFrame);
  }

  /**
   * Shows the footage at `time`. Call it many times a second.
   * @param {number} time
   * @param {boolean} isRunning whether the clock is advancing
   * @returns {boolean} whether the tile is ready for the clock to advance
   */
  follow(time, isRunning) {
    const video = this.#video;
    const buffer = this.#videoBuffer;
    const speed = this.#speed;
    const isOver = this.#hasEnded || this.failure !== "";
    // After a decoding problem, video resumes at a time that the clock has yet to reach.
    if (
      !buffer?.frames.length ||
      (this.#videoProblem && (buffer.frames[0].time - time) * speed > 0)
    ) {
      this.#showMessage(
        this.failure || this.#videoProblem || (isOver ? "there is no picture here" : ""),
        true,
      );
      if (isOver) this.#still.hidden = true;
      return isOver || this.#videoProblem !== "";
    }
    const at = Math.max(
      buffer.findLastIndex((frame) => (frame.time - time) * speed <= 0.001),
      0,
    );
    const frame = buffer.frames[at];
    const next = buffer.frames[at + 1];
    const exact = frame.mediaTime + 0.0002;
    const between = Math.min(
      exact + Math.max((time - frame.time) / 1000 / speed, 0),
      next?.mediaTime ?? buffer.end,
    );
    // Until a later frame has arrived, this may be only the key frame that leads up to `time`.
    const hasArrived = exact < buffer.end && (isScan(speed) || isOver || next !== undefined);
    if (isRunning && !isScan(speed) && (next || !isOver)) {
      const drift = between - video.currentTime;
      if (Math.abs(drift) > 0.5 && !video.seeking) video.currentTime = between;
      playAt(video, Math.abs(drift) < 0.05 ? 1 : drift > 0 ? 1.1 : 0.9);
    } else {
      video.pause();
      const isElsewhere =
        video.currentTime < frame.mediaTime || (next?.mediaTime ?? Infinity) <= video.currentTime;
      if (hasArrived && isElsewhere && !video.seeking) video.currentTime = exact;
    }
    const hasFrame = this.#checkReady();
    const isReady = isScan(speed)
      ? video.currentTime > 0 && this.#still.hidden
      : hasFrame && (isOver || between + 0.08 < buffer.end);
    this.#showMessage(next ? "" : this.failure, !isReady && !hasFrame);
    this.#syncAudio(isRunning);
    return isReady || this.failure !== "";
  }

  /**
   * Keeps the audio in step with the video.
   * @param {boolean} isRunning
   * @returns {void}
   */
  #syncAudio(isRunning) {
    const audio = this.#audio;
    const time = this.#video.currentTime;
    if (!this.#audioBuffer || !isRunning || this.#audioBuffer.end < time) return audio.pause();
    if (Math.abs(audio.currentTime - time) > 0.25 && !audio.seeking) {
      audio.currentTime = time + 0.05;
    }
    playAt(audio, this.#video.playbackRate);
  }
}

/**
 * Plays `element` at `rate`.
 * @param {HTMLMediaElement} element
 * @param {number} rate
 * @returns {void}
 */
function playAt(element, rate) {
  if (element.playbackRate !== rate) element.playbackRate = rate;
  // A pause can interrupt `play()`, which then rejects. The next tick tries again.
  if (element.paused && !element.ended) element.play().catch(() => {});
}

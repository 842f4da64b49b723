// Feeds one track's frames to a media element, and remembers when each was captured.
//
// A tile owns one buffer for each track. If the browser rejects data, the buffer drops its queue
// and calls back, and the tile replaces it.

/**
 * @typedef {object} Frame
 * @property {number} time the capture time, in milliseconds since the Unix epoch
 * @property {number} mediaTime the presentation time, in the media element's seconds
 * @property {boolean} isKey
 */

/** The browser's Media Source class. iPhones have only the managed kind. */
const Source = /** @type {typeof MediaSource | undefined} */ (
  window.MediaSource ?? Reflect.get(window, "ManagedMediaSource")
);
/** How much video is kept after it has been shown. */
const BACK_BUFFER_SECONDS = 10;

/**
 * Whether the browser can decode the MIME type `type`.
 * @type {(type: string) => boolean}
 */
export const canDecode = (type) => Source?.isTypeSupported(type) ?? false;

/** A Media Source buffer for one track. */
export class MediaBuffer {
  /**
   * The buffered frames, in presentation order.
   * @type {Frame[]}
   */
  frames = [];
  /** @type {SourceBuffer | null} */
  #buffer = null;
  /**
   * What waits to be appended: data, and MIME types where the type changes.
   * @type {(Uint8Array | string)[]}
   */
  #queue = [];
  #mustFlush = false;
  #source;
  #element;
  #onfailure;

  /**
   * @param {HTMLMediaElement} element
   * @param {() => void} onfailure
   */
  constructor(element, onfailure) {
    this.#element = element;
    this.#onfailure = onfailure;
    this.#source = new /** @type {typeof MediaSource} */ (Source)();
    this.#source.addEventListener("sourceopen", () => this.#processQueue());
    this.#source.addEventListener("sourceopen", () => URL.revokeObjectURL(element.src), {
      once: true,
    });
    Object.assign(element, {
      disableRemotePlayback: true,
      onerror: onfailure,
      src: URL.createObjectURL(this.#source),
    });
  }

  /**
   * Queues a change of MIME type, and the initialization data for it.
   * @param {string} type
   * @param {Uint8Array[]} header
   * @returns {void}
   */
  setType(type, ...header) {
    this.#queue.push(type, ...header);
  }

  /**
   * Queues one frame, whose `data` is an MP4 fragment.
   * @param {Frame} frame
   * @param {Uint8Array} data
   * @returns {void}
   */
  add(frame, data) {
    let at = this.frames.length;
    while (at > 0 && frame.mediaTime < this.frames[at - 1].mediaTime) at--;
    this.frames.splice(at, 0, frame);
    this.#queue.push(data);
    queueMicrotask(() => this.#processQueue());
  }

  /**
   * Makes the decoder output the frames that it is holding back. More can still be added.
   * @returns {void}
   */
  flush() {
    this.#mustFlush = true;
    queueMicrotask(() => this.#processQueue());
  }

  /**
   * The media time up to which the element can play, in seconds.
   * @returns {number}
   */
  get end() {
    const ranges = this.#element.buffered;
    return ranges.length ? ranges.end(ranges.length - 1) : -Infinity;
  }

  /**
   * Finds the last frame that matches, by binary search.
   * @param {(frame: Frame) => boolean} matches must be true for a prefix of the frames only
   * @returns {number} the index, or -1 if no frame matches
   */
  findLastIndex(matches) {
    let low = 0;
    let high = this.frames.length;
    while (low < high) {
      const middle = (low + high) >> 1;
      if (matches(this.frames[middle])) {
        low = middle + 1;
      } else {
        high = middle;
      }
    }
    return low - 1;
  }

  /**
   * Starts the next operation on the source buffer, unless one is in progress.
   * @returns {void}
   */
  #processQueue() {
    const source = this.#source;
    const buffer = this.#buffer;
    if (source.readyState === "closed" || buffer?.updating) return;
    try {
      const next = this.#queue[0];
      if (typeof next === "string") {
        this.#queue.shift();
        if (buffer) {
          buffer.changeType(next);
        } else {
          this.#buffer = source.addSourceBuffer(next);
          this.#buffer.onupdateend = () => this.#processQueue();
        }
        this.#processQueue();
      } else if (buffer && this.#trim(buffer)) {
        return;
      } else if (buffer && next) {
        buffer.appendBuffer(this.#takeData());
      } else if (buffer && this.#mustFlush && source.readyState === "open") {
        this.#mustFlush = false;
        source.endOfStream();
      }
    } catch {
      this.#queue = [];
      this.#onfailure();
    }
  }

  /**
   * Removes and joins the queued data up to the next change of type.
   * @returns {Uint8Array}
   */
  #takeData() {
    const count = this.#queue.findIndex((each) => typeof each === "string");
    return concat(
      /** @type {Uint8Array[]} */ (this.#queue.splice(0, count < 0 ? Infinity : count)),
    );
  }

  /**
   * Removes the frames that were shown long ago.
   * @param {SourceBuffer} buffer
   * @returns {boolean} whether a removal has started
   */
  #trim(buffer) {
    const before = this.#element.currentTime - BACK_BUFFER_SECONDS;
    if (!this.#queue.length || this.frames[0].mediaTime > before - BACK_BUFFER_SECONDS) {
      return false;
    }
    // Removing a frame also removes those that depend on it, so stop at a key frame.
    let key = this.findLastIndex((frame) => frame.mediaTime <= before);
    while (key > 0 && !this.frames[key].isKey) key--;
    if (key <= 0) return false;
    this.frames.splice(0, key);
    buffer.remove(0, this.frames[0].mediaTime - 0.001);
    return true;
  }

  /**
   * Detaches the buffer from its element, and frees the decoder.
   * @returns {void}
   */
  close() {
    this.#onfailure = () => {};
    this.#element.onerror = null;
    this.#element.removeAttribute("src");
    this.#element.load();
  }
}

/**
 * Concatenates byte arrays.
 * @param {Uint8Array[]} parts
 * @returns {Uint8Array}
 */
export function concat(parts) {
  const whole = new Uint8Array(parts.reduce((sum, part) => sum + part.length, 0));
  let offset = 0;
  for (const part of parts) {
    whole.set(part, offset);
    offset += part.length;
  }
  return whole;
}

// One track's frames in a media element, with a table of when each was filmed.

/** @typedef {{time: number, shown: number, isKey: boolean}} Frame `shown` is in the element's seconds */

/** iPhones have only the managed kind. */
const Source = /** @type {typeof MediaSource | undefined} */ (window.MediaSource ?? Reflect.get(window, "ManagedMediaSource"));
/** What has been shown is kept so long, in seconds. */
const KEPT = 10;

/** @type {(type: string) => boolean} */
export const canDecode = (type) => Source?.isTypeSupported(type) ?? false;

export class Reel {
  /**
   * In the order of showing.
   * @type {Frame[]}
   */
  frames = [];
  /** @type {SourceBuffer | null} */
  #buffer = null;
  /**
   * Data, and changes of type.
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
    this.#source = new (/** @type {typeof MediaSource} */ (Source))();
    this.#source.addEventListener("sourceopen", () => this.#work());
    this.#source.addEventListener("sourceopen", () => URL.revokeObjectURL(element.src), { once: true });
    Object.assign(element, { disableRemotePlayback: true, onerror: onfailure, src: URL.createObjectURL(this.#source) });
  }

  /**
   * @param {string} type
   * @param {Uint8Array[]} header
   * @returns {void}
   */
  setType(type, ...header) {
    this.#queue.push(type, ...header);
  }

  /**
   * @param {Frame} frame
   * @param {Uint8Array} data
   * @returns {void}
   */
  add(frame, data) {
    let at = this.frames.length;
    while (at > 0 && frame.shown < this.frames[at - 1].shown) at--;
    this.frames.splice(at, 0, frame);
    this.#queue.push(data);
    queueMicrotask(() => this.#work());
  }

  /**
   * Has the decoder give up the pictures that it holds back. More can still be added.
   * @returns {void}
   */
  flush() {
    this.#mustFlush = true;
    queueMicrotask(() => this.#work());
  }

  /** @returns {number} up to when the element can play */
  get end() {
    const ranges = this.#element.buffered;
    return ranges.length ? ranges.end(ranges.length - 1) : -Infinity;
  }

  /**
   * @param {(frame: Frame) => boolean} isBy true of the frames up to some one
   * @returns {number} the place of that one, or -1
   */
  lastThat(isBy) {
    let [low, high] = [0, this.frames.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (isBy(this.frames[middle])) low = middle + 1;
      else high = middle;
    }
    return low - 1;
  }

  /** @returns {void} */
  #work() {
    const [source, buffer] = [this.#source, this.#buffer];
    if (source.readyState === "closed" || buffer?.updating) return;
    try {
      const next = this.#queue[0];
      if (typeof next === "string") {
        this.#queue.shift();
        if (buffer) buffer.changeType(next);
        else (this.#buffer = source.addSourceBuffer(next)).onupdateend = () => this.#work();
        this.#work();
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

  /** @returns {Uint8Array} all up to the next change of type */
  #takeData() {
    const count = this.#queue.findIndex((each) => typeof each === "string");
    return join(/** @type {Uint8Array[]} */ (this.#queue.splice(0, count < 0 ? Infinity : count)));
  }

  /**
   * @param {SourceBuffer} buffer
   * @returns {boolean} whether that has begun to remove what is long past
   */
  #trim(buffer) {
    const before = this.#element.currentTime - KEPT;
    if (!this.#queue.length || this.frames[0].shown > before - KEPT) return false;
    // Pictures that depend on a removed one go with it, so it stops at a key frame.
    let key = this.lastThat((frame) => frame.shown <= before);
    while (key > 0 && !this.frames[key].isKey) key--;
    if (key <= 0) return false;
    this.frames.splice(0, key);
    buffer.remove(0, this.frames[0].shown - 0.001);
    return true;
  }

  /** @returns {void} */
  close() {
    this.#onfailure = () => {};
    this.#element.onerror = null;
    this.#element.removeAttribute("src");
    this.#element.load();
  }
}

/**
 * @param {Uint8Array[]} parts
 * @returns {Uint8Array}
 */
export function join(parts) {
  const whole = new Uint8Array(parts.reduce((sum, part) => sum + part.length, 0));
  parts.reduce((at, part) => (whole.set(part, at), at + part.length), 0);
  return whole;
}

// Asks the gateway for the video of several screens at once, and hands each its messages.

import { request } from "./api.js";
import { join } from "./reel.js";

/** @typedef {{name: string, quality: string, speed: number, sound: boolean, from?: number, to?: number}} Wanted */

const HEAD_BYTES = 6;

export class Feed {
  #stop = new AbortController();

  /**
   * @param {[import("./screen.js").Screen, Wanted][]} tiles
   * @param {() => void} onbroken called if the connection fails, once the screens have been told
   */
  constructor(tiles, onbroken) {
    tiles.forEach(([screen, wanted]) => screen.begin(wanted));
    if (!tiles.length) return;
    this.#read(tiles).catch((error) => {
      if (this.#stop.signal.aborted) return;
      const failure = error instanceof TypeError ? "the connection to the gateway broke; trying again" : error.message;
      tiles.forEach(([screen]) => screen.note({ type: "end", failure }));
      setTimeout(() => this.#stop.signal.aborted || onbroken(), 2000);
    });
  }

  /**
   * @param {[import("./screen.js").Screen, Wanted][]} tiles
   * @returns {Promise<void>}
   */
  async #read(tiles) {
    const body = JSON.stringify(tiles.map((tile) => tile[1]));
    const reply = await request("/console/watch", { method: "POST", body, signal: this.#stop.signal });
    const reader = /** @type {ReadableStream<Uint8Array>} */ (reply.body).getReader();
    /** @type {Uint8Array[]} */
    let chunks = [];
    let [held, needed] = [0, HEAD_BYTES];
    for (;;) {
      const { value } = await reader.read();
      if (!value || this.#stop.signal.aborted) return;
      chunks.push(value);
      held += value.length;
      if (held < needed) continue;
      let data = chunks.length === 1 ? value : join(chunks);
      for (;;) {
        needed = HEAD_BYTES + (data.length < HEAD_BYTES ? 0 : new DataView(data.buffer, data.byteOffset).getUint32(2));
        if (data.length < needed) break;
        deliver(tiles[data[0]][0], data[1], data.subarray(HEAD_BYTES, needed));
        data = data.subarray(needed);
      }
      [chunks, held] = [data.length ? [data] : [], data.length];
    }
  }

  /** @returns {void} */
  close() {
    this.#stop.abort();
  }
}

/**
 * The kinds are those of `watch.rs`.
 * @param {import("./screen.js").Screen} screen
 * @param {number} kind
 * @param {Uint8Array} message
 * @returns {void}
 */
function deliver(screen, kind, message) {
  if (kind === 0) return screen.note(JSON.parse(new TextDecoder().decode(message)));
  if (kind === 3) return screen.setHeader(message.slice());
  const facts = new DataView(message.buffer, message.byteOffset);
  const frame = { time: facts.getFloat64(0), shown: facts.getFloat64(8), isKey: message[16] === 1 };
  screen.add(kind === 1, frame, message.subarray(17));
}

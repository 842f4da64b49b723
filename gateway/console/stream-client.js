// Requests the video of several tiles over one connection, and passes each tile its messages.
//
// The live grid or the playback clock owns the client, and replaces it when the request changes. If
// the connection fails, the tiles show why, and the owner is called back to reconnect.

import { request } from "./api.js";
import { concat } from "./media-buffer.js";

/**
 * @typedef {{
 *   name: string,
 *   quality: string,
 *   speed: number,
 *   sound: boolean,
 *   from?: number,
 *   to?: number,
 * }} VideoRequest
 */

/**
 * Each message starts with the tile's index, the message's kind, and a big-endian 32-bit length.
 */
const HEADER_BYTES = 6;

/** One streaming request to the gateway. It starts on construction. */
export class StreamClient {
  #stop = new AbortController();

  /**
   * @param {[import("./tile.js").Tile, VideoRequest][]} subscriptions
   * @param {() => void} onbroken called two seconds after the connection fails, unless closed
   */
  constructor(subscriptions, onbroken) {
    for (const [tile, wanted] of subscriptions) tile.begin(wanted);
    if (!subscriptions.length) return;
    this.#read(subscriptions).catch((error) => {
      if (this.#stop.signal.aborted) return;
      const failure =
        error instanceof TypeError
          ? "the connection to the gateway broke; trying again"
          : error.message;
      for (const [tile] of subscriptions) tile.onControlMessage({ type: "end", failure });
      setTimeout(() => {
        if (!this.#stop.signal.aborted) onbroken();
      }, 2000);
    });
  }

  /**
   * Sends the request, and splits the reply into messages until it ends.
   * @param {[import("./tile.js").Tile, VideoRequest][]} subscriptions
   * @returns {Promise<void>}
   */
  async #read(subscriptions) {
    const body = JSON.stringify(subscriptions.map(([, wanted]) => wanted));
    const reply = await request("/console/watch", {
      method: "POST",
      body,
      signal: this.#stop.signal,
    });
    const reader = /** @type {ReadableStream<Uint8Array>} */ (reply.body).getReader();
    /** @type {Uint8Array[]} */
    let chunks = [];
    let bufferedBytes = 0;
    let neededBytes = HEADER_BYTES;
    for (;;) {
      const { value } = await reader.read();
      if (!value || this.#stop.signal.aborted) return;
      chunks.push(value);
      bufferedBytes += value.length;
      if (bufferedBytes < neededBytes) continue;
      let data = chunks.length === 1 ? value : concat(chunks);
      for (;;) {
        neededBytes =
          HEADER_BYTES +
          (data.length < HEADER_BYTES
            ? 0
            : new DataView(data.buffer, data.byteOffset).getUint32(2));
        if (data.length < neededBytes) break;
        const [tile] = subscriptions[data[0]];
        deliver(tile, data[1], data.subarray(HEADER_BYTES, neededBytes));
        data = data.subarray(neededBytes);
      }
      chunks = data.length ? [data] : [];
      bufferedBytes = data.length;
    }
  }

  /** @returns {void} */
  close() {
    this.#stop.abort();
  }
}

/** The kinds of message, which the gateway's console stream defines. */
const KIND = { control: 0, video: 1, audio: 2, header: 3 };

/**
 * Decodes one message, and passes it to its tile.
 * @param {import("./tile.js").Tile} tile
 * @param {number} kind
 * @param {Uint8Array} message
 * @returns {void}
 */
function deliver(tile, kind, message) {
  if (kind === KIND.control) {
    return tile.onControlMessage(JSON.parse(new TextDecoder().decode(message)));
  }
  if (kind === KIND.header) return tile.setHeader(message.slice());
  const fields = new DataView(message.buffer, message.byteOffset);
  const frame = {
    time: fields.getFloat64(0),
    mediaTime: fields.getFloat64(8),
    isKey: message[16] === 1,
  };
  tile.add(kind === KIND.video, frame, message.subarray(17));
}

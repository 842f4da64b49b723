// Calls to the gateway's JSON API, and the token that authenticates them.
//
// The token is kept in local storage. A 401 reply clears it, which returns to the sign-in page.

/** @typedef {{from: string, to: string}} Span */
/** @typedef {Span & {id: string, reason: string | null}} Hold */
/**
 * @typedef {{
 *   label: string,
 *   scan_speed: number | null,
 *   state: string,
 *   stored_bytes: number,
 * }} Layer
 */
/**
 * @typedef {object} Stream
 * @property {string} name
 * @property {string} kind
 * @property {string} state
 * @property {string | null} problem
 * @property {number} bits_per_second
 * @property {number} stored_bytes
 * @property {number | null} forecast_days
 * @property {string} redundancy
 * @property {Layer[]} layers
 * @property {Hold[]} holds
 */
/**
 * @typedef {Stream & {
 *   spans: Span[],
 *   gaps: (Span & {reason: string})[],
 *   incomplete: boolean,
 *   earlier: string | null,
 *   later: string | null,
 * }} Listing
 */
/** @typedef {{memory_bytes: number, network_bits_per_second: number}} Limits */
/**
 * @typedef {{
 *   id: string,
 *   url: string,
 *   roles: string[],
 *   up: boolean,
 *   limits: Limits | null,
 *   reserved: Limits | null,
 * }} ClusterNode
 */
/** @typedef {{done_bytes: number, left_bytes: number, seconds_left: number | null}} Repair */
/** @typedef {{node: string, path: string, state: string, reserved_time: number}} Device */
/**
 * @typedef {Device & {
 *   capacity_bytes: number,
 *   used_bytes: number,
 *   used_time: number,
 *   retirement: string | null,
 * }} Disk
 */
/**
 * @typedef {Device & {
 *   buffer_bytes: number,
 *   buffered_bytes: number,
 *   cache_bytes: number,
 *   cached_bytes: number,
 *   hit_rate: number | null,
 * }} Bank
 */
/**
 * @typedef {object} Status
 * @property {string} time
 * @property {string} health
 * @property {string | null} analytics
 * @property {string} leader
 * @property {string[]} standbys
 * @property {string[]} problems
 * @property {number} viewers
 * @property {number} missed_deadlines
 * @property {{cameras: number, viewers: number, bits_per_second: number} | null} room
 * @property {Repair | null} repair
 * @property {ClusterNode[]} nodes
 * @property {Disk[]} disks
 * @property {Bank[]} banks
 * @property {Stream[]} streams
 */
/** @typedef {{mp4: string, hls: string, rtsp: string | null, expires: string}} Links */
/** @typedef {[number, number]} Point */
/** @typedef {{name?: string, points: Point[]}} Outline */
/** @typedef {{event: string, place?: string}} Rule */
/**
 * @typedef {{
 *   live: boolean,
 *   mask?: Outline[],
 *   zone?: Outline[],
 *   line?: Outline[],
 *   rule: Rule[],
 * }} Scene
 */
/**
 * @typedef {{
 *   id: number,
 *   object: number,
 *   speed: number | null,
 *   path: {time: string, box: number[]}[],
 * }} Track
 */
/**
 * @typedef {Span & {
 *   stream: string,
 *   label: string | null,
 *   clip: Span,
 *   track: Track | null,
 *   event: {kind: string, place: string | null, detail: string | null} | null,
 * }} Hit
 */

// The token's key in local storage. A cookie would also be sent to every other port of this host.
const KEY = "stagger-token";
/** Milliseconds by which the cluster's clock is ahead of this device's. */
let skew = 0;

/** @type {() => boolean} */
export const isSignedIn = () => localStorage.getItem(KEY) !== null;

/**
 * Stores the token, or signs out if it is null, and fires `tokenchange`.
 * @type {(token: string | null) => void}
 */
export function setToken(token) {
  if (token === null) {
    localStorage.removeItem(KEY);
  } else {
    localStorage.setItem(KEY, token);
  }
  window.dispatchEvent(new Event("tokenchange"));
}

/**
 * The current time by the cluster's clock, in milliseconds. This device's may be minutes off.
 * @type {() => number}
 */
export const now = () => Date.now() + skew;

/**
 * Makes an authenticated request. Rejects with the gateway's reason if it fails.
 * @param {string} path
 * @param {RequestInit} options
 * @param {string | null} token
 * @returns {Promise<Response>}
 */
export async function request(path, options = {}, token = localStorage.getItem(KEY)) {
  const reply = await fetch(path, {
    ...options,
    headers: { ...options.headers, Authorization: `Bearer ${token}` },
  }).catch(() => {
    throw new Error("the gateway does not answer; check the network, and that Stagger is running");
  });
  if (reply.ok) return reply;
  if (reply.status === 401 && token === localStorage.getItem(KEY)) setToken(null);
  throw new Error(await reply.text());
}

/** @type {(path: string, body: object) => Promise<any>} */
export const post = async (path, body) =>
  (await request(path, { method: "POST", body: JSON.stringify(body) })).json();

/**
 * The API path of a stream.
 * @type {(name: string) => string}
 */
export const pathOf = (name) => `/api/v1/streams/${encodeURIComponent(name)}`;

/**
 * Fetches a stream's footage and gaps within a range.
 * @type {(name: string, range: {from?: string, to: string}) => Promise<Listing>}
 */
export const listing = async (name, range) =>
  (await request(`${pathOf(name)}?${new URLSearchParams(range)}`)).json();

/**
 * Fetches one page of analytics search results.
 * @type {(params: [string, string][]) => Promise<{hits: Hit[], next: string | null}>}
 */
export const search = async (params) =>
  (
    await request(
      `/api/v1/search?${params.map((pair) => pair.map(encodeURIComponent).join("=")).join("&")}`,
    )
  ).json();

/**
 * Fetches a stream's scene, or stores `replacement` and returns the result.
 * @type {(name: string, replacement?: Scene) => Promise<Scene>}
 */
export const scene = async (name, replacement) =>
  (
    await request(
      `${pathOf(name)}/scene`,
      replacement && { method: "PUT", body: JSON.stringify(replacement) },
    )
  ).json();

/**
 * Describes a search result in a few words.
 * @type {(hit: Hit) => string}
 */
export const describe = ({ event, label, track }) =>
  (event
    ? [event.kind, event.place, label, event.detail]
    : [label ?? "track", track?.speed && `${track.speed.toFixed(1)} m/s`]
  )
    .filter(Boolean)
    .join(", ");

/**
 * Fetches the cluster's status, and updates the offset of its clock.
 * @type {() => Promise<Status>}
 */
export async function status() {
  /** @type {Status} */
  const found = await (await request("/api/v1/status")).json();
  const off = Date.parse(found.time) - Date.now();
  skew = Math.abs(off) < 1000 ? 0 : off;
  return found;
}

/**
 * Whether a stream has a live source, even one that is offline at present.
 * @type {(stream: Stream) => boolean}
 */
export const isLive = (stream) =>
  stream.kind === "camera" || ["recording", "connecting", "offline"].includes(stream.state);

/**
 * A stream's lower resolutions, without its layers for fast scan.
 * @type {(stream: Stream) => Layer[]}
 */
export const resolutions = (stream) => stream.layers.filter((layer) => layer.scan_speed === null);

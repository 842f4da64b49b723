// The live page: a grid of the cameras' live video, and a list of the stored streams.
//
// The page owns the tiles and their one stream client. If the connection breaks, it reconnects.

import { isLive } from "./api.js";
import { icon, iconButton, make, setChildren } from "./dom.js";
import { size } from "./format.js";
import { addressOf } from "./playback.js";
import { StreamClient } from "./stream-client.js";
import { Tile } from "./tile.js";

/** Tiles narrower than this, in CSS pixels, show a camera's lowest resolution. */
const SMALL_TILE_PIXELS = 720;

/**
 * Builds the page.
 * @param {import("./api.js").Status} status
 * @returns {import("./main.js").Page}
 */
export function liveGrid(status) {
  const grid = make("div", "wall");
  const pager = make("div", "pager");
  const stored = make("div");
  /** @type {Map<string, Tile>} */
  const tiles = new Map();
  /** @type {StreamClient | null} */
  let client = null;
  let page = 0;
  let shown = "";
  let listed = "";

  /**
   * Lays out the current page of cameras, and restarts the video if the layout has changed.
   * @returns {void}
   */
  function arrange() {
    const cameras = status.streams.filter(isLive);
    const perPage = innerWidth < 700 ? 6 : 16;
    const pages = Math.max(Math.ceil(cameras.length / perPage), 1);
    page = (page + pages) % pages;
    const here = cameras.slice(page * perPage, (page + 1) * perPage);
    const columns =
      innerWidth < 700 ? (here.length > 3 ? 2 : 1) : Math.ceil(Math.sqrt(here.length));
    const quality = innerWidth / columns < SMALL_TILE_PIXELS ? "lowest" : "auto";
    const wanted = JSON.stringify([
      here.map((camera) => [camera.name, camera.layers.map((layer) => layer.label)]),
      pages,
      columns,
      quality,
      document.hidden,
    ]);
    if (wanted !== shown) {
      shown = wanted;
      grid.style.setProperty("--columns", String(columns));
      grid.style.setProperty("--rows", String(Math.ceil(here.length / columns)));
      /** @type {(step: number) => () => void} */
      const turn = (step) => () => {
        page += step;
        arrange();
      };
      const turns = [
        iconButton("left", "Previous cameras", turn(-1)),
        `${page + 1} of ${pages}`,
        iconButton("right", "Next cameras", turn(1)),
      ];
      setChildren(pager, ...(pages > 1 ? turns : []));
      watch(
        here.map((camera) => camera.name),
        quality,
      );
    }
    for (const camera of here) {
      const tile = /** @type {Tile} */ (tiles.get(camera.name));
      tile.problem = camera.state === "offline" ? (camera.problem ?? "it is offline") : "";
    }
    list(
      status.streams.filter((stream) => !isLive(stream)),
      cameras.length,
    );
  }

  /**
   * Shows the cameras `names`, reusing their tiles, and requests their video.
   * @type {(names: string[], quality: string) => void}
   */
  function watch(names, quality) {
    client?.close();
    for (const [name, tile] of tiles) {
      tile.begin({ name, quality, speed: 1, sound: false });
      if (!names.includes(name)) tiles.delete(name);
    }
    const visible = names.map((name) => tiles.get(name) ?? new Tile(name));
    for (const tile of visible) tiles.set(tile.name, tile);
    setChildren(
      grid,
      ...visible.map((tile) => make("a", { href: addressOf([tile.name]) }, tile.element)),
    );
    // A hidden page requests no video.
    if (document.hidden) return;
    client = new StreamClient(
      visible.map((tile) => [tile, { name: tile.name, quality, speed: 1, sound: false }]),
      () => watch(names, quality),
    );
  }

  /**
   * Lists the streams that have no live source, if they have changed.
   * @type {(streams: import("./api.js").Stream[], cameras: number) => void}
   */
  function list(streams, cameras) {
    const wanted = JSON.stringify([
      streams.map((stream) => [stream.name, size(stream.stored_bytes)]),
      cameras > 0,
    ]);
    if (wanted === listed) return;
    listed = wanted;
    const links = streams.map((stream) =>
      make(
        "a",
        { href: addressOf([stream.name]), className: "card" },
        make("span", "name", stream.name),
        make("small", "", size(stream.stored_bytes)),
      ),
    );
    setChildren(
      stored,
      !cameras && make("p", "quiet", "Nothing is being recorded."),
      links.length > 0 && make("h2", "", "Stored"),
      make("div", "shelf", ...links),
    );
  }

  const stop = new AbortController();
  const ticking = setInterval(() => {
    for (const tile of tiles.values()) tile.followLive();
  }, 50);
  window.addEventListener("resize", arrange, { signal: stop.signal });
  document.addEventListener("visibilitychange", arrange, { signal: stop.signal });
  arrange();
  const fullScreen =
    document.fullscreenEnabled &&
    iconButton("expand", "Full screen", () => void grid.requestFullscreen());
  const add = make("a", { href: "#/add", className: "button" }, icon("plus"), "Add camera");
  return {
    element: make(
      "section",
      "",
      make("header", "heading", make("h1", "", "Live"), pager, fullScreen, add),
      grid,
      stored,
    ),
    update(latest) {
      status = latest;
      arrange();
    },
    close() {
      stop.abort();
      clearInterval(ticking);
      client?.close();
      for (const tile of tiles.values()) tile.close();
    },
  };
}

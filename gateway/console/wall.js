// The live wall.

import { isLive } from "./api.js";
import { fill, icon, iconButton, make } from "./dom.js";
import { Feed } from "./feed.js";
import { size } from "./format.js";
import { addressOf } from "./playback.js";
import { Screen } from "./screen.js";

/** Tiles narrower than this, in the page's pixels, show a camera's lowest resolution. */
const SMALL = 720;

/**
 * @param {import("./api.js").Status} status
 * @returns {import("./main.js").Page}
 */
export function wall(status) {
  const [grid, pager, stored] = [make("div", "wall"), make("div", "pager"), make("div")];
  /** @type {Map<string, Screen>} */
  const screens = new Map();
  /** @type {Feed | null} */
  let feed = null;
  let [page, shown, listed] = [0, "", ""];

  /** @returns {void} */
  function arrange() {
    const cameras = status.streams.filter(isLive);
    const each = innerWidth < 700 ? 6 : 16;
    const pages = Math.max(Math.ceil(cameras.length / each), 1);
    page = (page + pages) % pages;
    const here = cameras.slice(page * each, (page + 1) * each);
    const columns = innerWidth < 700 ? (here.length > 3 ? 2 : 1) : Math.ceil(Math.sqrt(here.length));
    const quality = innerWidth / columns < SMALL ? "lowest" : "auto";
    const wanted = JSON.stringify([here.map((camera) => [camera.name, camera.layers.map((layer) => layer.label)]), pages, columns, quality, document.hidden]);
    if (wanted !== shown) {
      shown = wanted;
      grid.style.setProperty("--columns", String(columns));
      grid.style.setProperty("--rows", String(Math.ceil(here.length / columns)));
      /** @type {(step: number) => () => void} */
      const turn = (step) => () => ((page += step), arrange());
      const turns = [iconButton("left", "Previous cameras", turn(-1)), `${page + 1} of ${pages}`, iconButton("right", "Next cameras", turn(1))];
      fill(pager, ...(pages > 1 ? turns : []));
      watch(here.map((camera) => camera.name), quality);
    }
    for (const camera of here) {
      const screen = /** @type {Screen} */ (screens.get(camera.name));
      screen.problem = camera.state === "offline" ? camera.problem ?? "it is offline" : "";
    }
    list(status.streams.filter((stream) => !isLive(stream)), cameras.length);
  }

  /** @type {(names: string[], quality: string) => void} */
  function watch(names, quality) {
    feed?.close();
    for (const [name, screen] of screens) {
      screen.begin({ name, quality, speed: 1, sound: false });
      if (!names.includes(name)) screens.delete(name);
    }
    const tiles = names.map((name) => screens.get(name) ?? new Screen(name));
    tiles.forEach((screen) => screens.set(screen.name, screen));
    fill(grid, ...tiles.map((screen) => make("a", { href: addressOf([screen.name]) }, screen.element)));
    // A page that nobody sees takes no video.
    if (document.hidden) return;
    feed = new Feed(tiles.map((screen) => [screen, { name: screen.name, quality, speed: 1, sound: false }]), () => watch(names, quality));
  }

  /** @type {(streams: import("./api.js").Stream[], cameras: number) => void} */
  function list(streams, cameras) {
    const wanted = JSON.stringify([streams.map((stream) => [stream.name, size(stream.stored_bytes)]), cameras > 0]);
    if (wanted === listed) return;
    listed = wanted;
    const links = streams.map((stream) =>
      make("a", { href: addressOf([stream.name]), className: "card" }, make("span", "name", stream.name), make("small", "", size(stream.stored_bytes))),
    );
    fill(stored, !cameras && make("p", "quiet", "Nothing is being recorded."), links.length > 0 && make("h2", "", "Stored"), make("div", "shelf", ...links));
  }

  const stop = new AbortController();
  const ticking = setInterval(() => screens.forEach((screen) => screen.followLive()), 50);
  window.addEventListener("resize", arrange, { signal: stop.signal });
  document.addEventListener("visibilitychange", arrange, { signal: stop.signal });
  arrange();
  const whole = document.fullscreenEnabled && iconButton("expand", "Full screen", () => void grid.requestFullscreen());
  const add = make("a", { href: "#/add", className: "button" }, icon("plus"), "Add camera");
  return {
    element: make("section", "", make("header", "heading", make("h1", "", "Live"), pager, whole, add), grid, stored),
    update(latest) {
      status = latest;
      arrange();
    },
    close() {
      stop.abort();
      clearInterval(ticking);
      feed?.close();
      screens.forEach((screen) => screen.close());
    },
  };
}

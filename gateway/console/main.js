// The console's entry point: sign-in, the menu, routing, and the cluster's status.
//
// This module owns the current page, and polls the status for it. If a poll fails, the page stays
// and an error is shown above it.

import { addCamera } from "./add-camera.js";
import * as api from "./api.js";
import { cluster } from "./cluster.js";
import { iconButton, make, setChildren, setText, toSentence } from "./dom.js";
import { liveGrid } from "./live-grid.js";
import { playback } from "./playback.js";
import { search } from "./search.js";
import { acceptInvitation, signIn } from "./sign-in.js";

/**
 * @typedef {object} Page
 * @property {HTMLElement} element
 * @property {(status: api.Status) => void} [update] called with each new status
 * @property {() => void} [close] called when the user leaves the page
 */

/**
 * The title and the builder of each page, by its name in the address.
 * @type {Record<string, [string, (status: api.Status, query: URLSearchParams) => Page]>}
 */
const PAGES = {
  live: ["Live", liveGrid],
  play: ["Playback", playback],
  search: ["Search", search],
  cluster: ["Cluster", cluster],
  add: ["Add a camera", addCamera],
};
const POLL_MILLIS = 2500;

const links = ["live", "play", "search", "cluster"].map((name) =>
  make("a", { href: `#/${name}` }, PAGES[name][0]),
);
const health = make("a", { href: "#/cluster" });
const connectionError = make("p", "outage");
const content = make("main");
const brand = make(
  "a",
  { href: "#/live", className: "brand" },
  make("img", { src: "/console/icon.svg", alt: "" }),
  make("span", "", "Stagger"),
);
const tools = [
  iconButton("theme", "Light or dark", changeTheme),
  iconButton("leave", "Sign out", () => api.setToken(null)),
];
const bar = make("header", "bar", brand, make("nav", "", ...links), health, ...tools);

/** @type {Page | null} */
let page = null;
/** @type {api.Status | null} */
let latestStatus = null;

/** @returns {void} */
function changeTheme() {
  const wasDark = document.documentElement.dataset.theme === "dark";
  localStorage.setItem("stagger-theme", wasDark ? "light" : "dark");
  applyTheme();
}

/**
 * Applies the stored theme, or else the system's.
 * @returns {void}
 */
function applyTheme() {
  const usual = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  document.documentElement.dataset.theme = localStorage.getItem("stagger-theme") ?? usual;
}

/**
 * Closes the current page, and opens the one that the address names.
 * @returns {void}
 */
function route() {
  page?.close?.();
  page = null;
  document.querySelector("dialog")?.close();
  if (!api.isSignedIn()) {
    latestStatus = null;
    setChildren(document.body, signIn());
    return;
  }
  setChildren(document.body, bar, connectionError, setChildren(content));
  if (!latestStatus) {
    void refresh();
    return;
  }
  const [path, query] = location.hash.slice(2).split("?");
  const requested = Object.hasOwn(PAGES, path) ? path : "live";
  const name = latestStatus.streams.length === 0 && requested !== "cluster" ? "add" : requested;
  for (const link of links) link.classList.toggle("current", link.hash === `#/${name}`);
  const [title, build] = PAGES[name];
  document.title = `${title} · Stagger`;
  page = build(latestStatus, new URLSearchParams(query));
  setChildren(content, page.element);
}

/**
 * Fetches the status, and updates the health indicator and the page.
 * @returns {Promise<void>}
 */
async function refresh() {
  if (!api.isSignedIn()) return;
  try {
    latestStatus = await api.status();
  } catch (error) {
    setText(connectionError, toSentence(error));
    health.className = "health down";
    setText(health, "No answer");
    return;
  }
  setText(connectionError, "");
  const count = latestStatus.problems.length;
  health.className = `health ${latestStatus.health}`;
  setText(
    health,
    latestStatus.health === "down"
      ? "Down"
      : count
        ? `${count} ${count === 1 ? "problem" : "problems"}`
        : "Healthy",
  );
  if (page) {
    page.update?.(latestStatus);
  } else {
    route();
  }
}

/**
 * Handles a new address, which may carry an invitation to sign in.
 * @returns {Promise<void>}
 */
async function navigate() {
  const failure = await acceptInvitation();
  if (failure && !api.isSignedIn()) {
    setChildren(document.body, signIn(failure));
  } else {
    route();
  }
}

applyTheme();
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", applyTheme);
window.addEventListener("hashchange", navigate);
await navigate();
window.addEventListener("tokenchange", route);
window.addEventListener("streamschange", () => {
  latestStatus = null;
  route();
});
for (;;) {
  await new Promise((resolve) => setTimeout(resolve, POLL_MILLIS));
  if (!document.hidden) await refresh();
}

// The frame around every page: signing in, the menu, and the cluster's status, which all pages share.

import { addCamera } from "./add-camera.js";
import * as api from "./api.js";
import { cluster } from "./cluster.js";
import { fill, iconButton, make, say, sentence } from "./dom.js";
import { playback } from "./playback.js";
import { search } from "./search.js";
import { acceptInvitation, signIn } from "./sign-in.js";
import { wall } from "./wall.js";

/**
 * @typedef {object} Page
 * @property {HTMLElement} element
 * @property {(status: api.Status) => void} [update] called every few seconds
 * @property {() => void} [close]
 */

/** @type {Record<string, [string, (status: api.Status, query: URLSearchParams) => Page]>} */
const PAGES = {
  live: ["Live", wall],
  play: ["Playback", playback],
  search: ["Search", search],
  cluster: ["Cluster", cluster],
  add: ["Add a camera", addCamera],
};
const POLL_MILLIS = 2500;

const links = ["live", "play", "search", "cluster"].map((name) => make("a", { href: `#/${name}` }, PAGES[name][0]));
const health = make("a", { href: "#/cluster" });
const [outage, content] = [make("p", "outage"), make("main")];
const brand = make("a", { href: "#/live", className: "brand" }, make("img", { src: "/console/icon.svg", alt: "" }), make("span", "", "Stagger"));
const tools = [iconButton("theme", "Light or dark", changeTheme), iconButton("leave", "Sign out", () => api.setToken(null))];
const bar = make("header", "bar", brand, make("nav", "", ...links), health, ...tools);

/** @type {Page | null} */
let page = null;
/** @type {api.Status | null} */
let known = null;

/** @returns {void} */
function changeTheme() {
  const wasDark = document.documentElement.dataset.theme === "dark";
  localStorage.setItem("stagger-theme", wasDark ? "light" : "dark");
  applyTheme();
}

/** @returns {void} */
function applyTheme() {
  const usual = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  document.documentElement.dataset.theme = localStorage.getItem("stagger-theme") ?? usual;
}

/** @returns {void} */
function route() {
  page?.close?.();
  page = null;
  document.querySelector("dialog")?.close();
  if (!api.isSignedIn()) {
    known = null;
    fill(document.body, signIn());
    return;
  }
  fill(document.body, bar, outage, fill(content));
  if (!known) {
    void refresh();
    return;
  }
  const [path, query] = location.hash.slice(2).split("?");
  const asked = Object.hasOwn(PAGES, path) ? path : "live";
  const name = known.streams.length === 0 && asked !== "cluster" ? "add" : asked;
  links.forEach((link) => link.classList.toggle("current", link.hash === `#/${name}`));
  document.title = `${PAGES[name][0]} · Stagger`;
  page = PAGES[name][1](known, new URLSearchParams(query));
  fill(content, page.element);
}

/** @returns {Promise<void>} */
async function refresh() {
  if (!api.isSignedIn()) return;
  try {
    known = await api.status();
  } catch (error) {
    say(outage, sentence(error));
    health.className = "health down";
    say(health, "No answer");
    return;
  }
  say(outage, "");
  const count = known.problems.length;
  health.className = `health ${known.health}`;
  say(health, known.health === "down" ? "Down" : count ? `${count} ${count === 1 ? "problem" : "problems"}` : "Healthy");
  if (page) page.update?.(known);
  else route();
}

/** @returns {Promise<void>} */
async function navigate() {
  const failure = await acceptInvitation();
  if (failure && !api.isSignedIn()) fill(document.body, signIn(failure));
  else route();
}

applyTheme();
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", applyTheme);
window.addEventListener("hashchange", navigate);
await navigate();
window.addEventListener("tokenchange", route);
window.addEventListener("streamschange", () => {
  known = null;
  route();
});
for (;;) {
  await new Promise((resolve) => setTimeout(resolve, POLL_MILLIS));
  if (!document.hidden) await refresh();
}

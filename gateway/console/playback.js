// The playback page: screens in step, their controls, and the timeline.

import * as api from "./api.js";
import { Deck, Lane, spanOf } from "./deck.js";
import { button, choice, copyable, dialog, fill, icon, iconButton, labelled, make, say, sentence, toast } from "./dom.js";
import { clock, day, duration, iso, local, moment, times } from "./format.js";
import { sceneTools } from "./scene.js";
import { exportRange, holdRange, releaseHold, shareRange } from "./selection.js";
import { Timeline } from "./timeline.js";

const SPEEDS = [-64, -32, -16, -8, -4, -2, -1, 1 / 8, 1 / 4, 1 / 2, 1, 2, 4, 8, 16, 32, 64];
const MOST_LANES = 9;
const MOST_LISTED = 30;
const MOST_EVENTS = 2000;
/** The longest that the timeline is when the page opens, in milliseconds. */
const OPENING_LENGTH = 16 * 3600e3;
/** Footage is listed this far beyond the view and the playhead, so that neither soon runs out. */
const LISTING_MARGIN = 3600e3;
const KEYS = [
  ["Space", "Play or pause"],
  ["J  L", "Slower or faster, on into reverse"],
  ["K", "Normal speed"],
  [",  .", "A frame back or on"],
  ["←  →", "5 s back or on, or a minute with Shift"],
  ["+  −", "Zoom the timeline"],
  ["I  O", "Begin or end the range here; or drag with Shift"],
  ["End", "Live"],
];

/**
 * @param {string[]} names
 * @param {number} [time] or else live, or a clip's beginning
 * @returns {string}
 */
export function addressOf(names, time) {
  const query = new URLSearchParams(names.map((name) => ["camera", name]));
  if (time !== undefined) query.set("at", iso(time));
  return `#/play?${query}`;
}

/**
 * The buttons under the screens, and what keeps them up to date.
 * @param {Deck} deck
 * @param {(step: number) => void} changeSpeed
 * @returns {[HTMLElement, () => void]}
 */
function transport(deck, changeSpeed) {
  const play = make("button", { type: "button", className: "icon primary", onclick: () => deck.play(!deck.isPlaying) });
  const speed = labelled(choice(SPEEDS.map((each) => [String(each), times(each)])), "Speed");
  speed.onchange = () => deck.setSpeed(Number(speed.value));
  const live = button("Live", () => deck.goLive(), "live");
  const [date, time] = [make("small"), make("time")];
  const sound = iconButton("sound", "Sound", () => {
    deck.hasSound = !deck.hasSound;
    deck.open();
  });
  const link = iconButton("link", "Link to this moment", () => {
    const address = new URL(addressOf(deck.lanes.map((lane) => lane.listing.name), deck.time), location.href);
    dialog("Link to this moment", copyable("For anyone who can sign in", address.href));
  });
  const buttons = [
    iconButton("slower", "Slower", () => changeSpeed(-1)),
    iconButton("before", "Previous frame", () => deck.step(-1)),
    play,
    iconButton("after", "Next frame", () => deck.step(1)),
    iconButton("faster", "Faster", () => changeSpeed(1)),
  ];
  let shown = "";
  /** @returns {void} */
  function update() {
    say(date, day(deck.time));
    say(time, clock(deck.time) + (deck.isPlaying ? "" : `.${String(Math.floor(deck.time % 1000)).padStart(3, "0")}`));
    time.dateTime = iso(deck.time);
    const state = JSON.stringify([deck.isPlaying, deck.speed, deck.isLive, deck.canBeLive, deck.hasSound]);
    if (state === shown && (speed.value === String(deck.speed) || document.activeElement === speed)) return;
    shown = state;
    labelled(fill(play, icon(deck.isPlaying ? "pause" : "play")), deck.isPlaying ? "Pause" : "Play");
    [speed.value, live.hidden] = [String(deck.speed), !deck.canBeLive];
    live.setAttribute("aria-pressed", String(deck.isLive));
    sound.setAttribute("aria-pressed", String(deck.hasSound));
  }
  const groups = [make("div", "clock", date, time), make("div", "group", ...buttons), make("div", "group", speed, live, sound, link)];
  return [make("div", "transport", ...groups), update];
}

/**
 * The gaps, holds and events that are in view, in words.
 * @param {Deck} deck
 * @param {import("./deck.js").Span} view
 * @param {() => void} reload
 * @returns {HTMLElement[]}
 */
function incidents(deck, view, reload) {
  const all = deck.lanes.flatMap(({ listing, gaps, events }) => [
    ...gaps.map((gap) => ({ ...gap, kind: "Gap", clip: gap.from - 3000, name: listing.name, hold: null })),
    ...events.map((event) => ({ ...event, kind: "Event", name: listing.name, hold: null })),
    ...listing.holds.map((hold) => ({ ...spanOf(hold), kind: "Hold", clip: Date.parse(hold.from), reason: hold.reason ?? "", name: listing.name, hold })),
  ]);
  const seen = all.filter((each) => each.from <= view.to && view.from <= each.to).sort((a, b) => b.from - a.from);
  // Events are many, and must not crowd a gap out.
  const listed = [...seen].sort((a, b) => Number(a.kind === "Event") - Number(b.kind === "Event")).slice(0, MOST_LISTED);
  const rows = listed.sort((a, b) => b.from - a.from).map(({ from, to, reason, name, hold, kind, clip }) => {
    const what = [deck.lanes.length > 1 && name, to === Infinity ? "until now" : duration(to - from), reason].filter(Boolean).join(" · ");
    const when = button(moment(from), () => deck.seek(clip), "plain");
    const tag = make("span", `tag ${hold ? "held" : kind === "Gap" ? "missing" : "happened"}`, kind);
    return make("li", "", tag, when, make("span", "what", what), hold && button("Release", () => releaseHold(hold, reload)));
  });
  const hidden = deck.lanes.some((lane) => lane.listing.incomplete) ? ["Disks are offline, and may hold more footage."] : [];
  if (deck.lanes.some((lane) => lane.events.length >= MOST_EVENTS)) hidden.push(`The timeline has only the newest ${MOST_EVENTS} events in view.`);
  const more = seen.length > MOST_LISTED ? [`${seen.length - MOST_LISTED} more; zoom in to see them.`] : [];
  return [...rows, ...[...more, ...hidden].map((text) => make("li", "quiet", text))];
}

/**
 * @param {api.Status} status
 * @param {URLSearchParams} query
 * @returns {import("./main.js").Page}
 */
export function playback(status, query) {
  const [deck, stop] = [new Deck(), new AbortController()];
  const timeline = new Timeline(deck, () => (describe(), clearTimeout(eventsDue), (eventsDue = setTimeout(followView, 200))));
  const [chips, grid, range, list] = [make("div", "chips"), make("div", "wall deck"), make("div", "range"), make("ul", "incidents")];
  const [controls, updateControls] = transport(deck, changeSpeed);
  /** @type {() => string[]} */
  const names = () => deck.lanes.map((lane) => lane.listing.name);
  const [analysis, boxes] = [make("div", "tools"), button("Boxes", () => boxes.setAttribute("aria-pressed", String((hasBoxes = !hasBoxes))))];
  let [described, hasBoxes, eventsDue] = ["", true, 0];
  boxes.setAttribute("aria-pressed", "true");

  /** @type {(step: number) => void} */
  function changeSpeed(step) {
    // From live, slower can only mean back.
    const next = deck.isLive && step < 0 ? -4 : SPEEDS[SPEEDS.indexOf(deck.speed) + step];
    if (next) deck.setSpeed(next);
  }

  /** @type {(margin: number) => import("./deck.js").Span} */
  function neededRange(margin) {
    return { from: Math.min(timeline.view.from, deck.time) - margin, to: Math.max(timeline.view.to, deck.time) + margin };
  }

  /**
   * @param {string[]} wanted
   * @param {(lanes: Lane[]) => import("./deck.js").Span} rangeOf what to list of the lanes that are new
   * @returns {Promise<void>}
   */
  async function choose(wanted, rangeOf = () => neededRange(LISTING_MARGIN)) {
    /** @type {(name: string) => Promise<Lane[]>} */
    const load = async (name) => {
      const known = deck.lanes.filter((lane) => lane.listing.name === name);
      return known.length ? known : Lane.find(name).then((lane) => [lane], (error) => (toast(sentence(error)), []));
    };
    const lanes = (await Promise.all([...new Set(wanted)].slice(0, MOST_LANES).map(load))).flat();
    const unlisted = lanes.filter((lane) => !deck.lanes.includes(lane));
    await Promise.all(unlisted.map((lane) => lane.load(rangeOf(lanes)).catch((error) => toast(sentence(error)))));
    if (stop.signal.aborted) return;
    deck.lanes.filter((lane) => !lanes.includes(lane)).forEach((lane) => lane.screen.close());
    deck.lanes = lanes;
    deck.isLive &&= deck.canBeLive;
    const columns = Math.ceil(Math.sqrt(lanes.length)) || 1;
    grid.style.setProperty("--columns", String(columns));
    grid.style.setProperty("--rows", String(Math.ceil(lanes.length / columns) || 1));
    fill(grid, ...lanes.map((lane) => lane.screen.element));
    drawChips();
    drawAnalysis();
  }

  /** @returns {void} */
  function drawAnalysis() {
    const tools = status.analytics ? deck.lanes.map(sceneTools) : [];
    // Every screen shows its outlines, and the first is drawn on.
    fill(analysis, tools[0], tools.length > 0 && boxes);
  }

  /** @returns {void} */
  function followView() {
    if (!deck.lanes.every((lane) => lane.lists(neededRange(0)))) void reload();
    void loadEvents();
  }

  /** @returns {Promise<void>} */
  async function loadEvents() {
    const view = timeline.view;
    if (!status.analytics || stop.signal.aborted) return;
    /** @type {(lane: Lane) => Promise<void>} */
    const load = async (lane) => {
      const asked = { stream: lane.listing.name, event: "any", from: iso(view.from), to: iso(view.to), limit: String(MOST_EVENTS) };
      const { hits } = await api.search(Object.entries(asked));
      if (view === timeline.view) lane.events = hits.reverse().map((hit) => ({ ...spanOf(hit), reason: api.describe(hit), clip: Date.parse(hit.clip.from) }));
    };
    await Promise.allSettled(deck.lanes.map(load));
    timeline.draw();
    describe();
  }

  /** @returns {void} */
  function drawChips() {
    /** @type {(wanted: string[]) => void} */
    const change = (wanted) => void choose(wanted).then(() => stop.signal.aborted || (deck.open(), timeline.draw(), describe()));
    const others = status.streams.map((stream) => stream.name).filter((name) => !names().includes(name));
    /** @type {(label: string, onpick: (name: string) => void) => HTMLElement | false} */
    const picker = (label, onpick) => {
      const list = labelled(choice([["", `${label}…`], ...others.map((name) => /** @type {[string, string]} */ ([name, name]))]), label);
      list.onchange = () => onpick(list.value);
      return others.length > 0 && list;
    };
    /** @type {(name: string) => HTMLElement} */
    const chip = (name) => {
      const remove = names().length > 1 && iconButton("close", `Remove ${name}`, () => change(names().filter((other) => other !== name)));
      return make("h1", "chip", make("span", "name", name), remove);
    };
    const hasLower = deck.lanes.some((lane) => api.resolutions(lane.listing).length);
    const quality = labelled(choice([["auto", "Best that fits"], ["main", "Full resolution"], ["lowest", "Low resolution"]]), "Resolution");
    quality.value = deck.quality;
    quality.onchange = () => ((deck.quality = quality.value), deck.open());
    const open = picker("Open", (name) => {
      const isClip = status.streams.some((stream) => stream.name === name && !api.isLive(stream));
      location.hash = addressOf([name], deck.isLive || isClip ? undefined : deck.time);
    });
    const beside = names().length < MOST_LANES && picker("Show beside", (name) => change([...names(), name]));
    fill(chips, ...names().map(chip), make("div", "group", open, beside, hasLower && quality));
  }

  /** @returns {void} */
  function describe() {
    const span = timeline.selection;
    const rows = incidents(deck, timeline.view, reload);
    // Building them again would take a button from under a finger.
    const state = JSON.stringify([span, rows.map((row) => row.textContent)]);
    if (state === described) return;
    described = state;
    fill(list, ...rows);
    /** @type {() => void} */
    const begin = () => {
      const reach = (timeline.view.to - timeline.view.from) / 10;
      timeline.select(deck.time - reach, Math.min(deck.time + reach, deck.canBeLive ? api.now() - 2000 : Infinity));
    };
    const actions = span
      ? [
          make("span", "what", `${clock(span.from)} to ${clock(span.to)}, ${duration(span.to - span.from)}`),
          button("Export", () => exportRange(names(), span), "primary"),
          button("Hold", () => holdRange(names(), span, reload)),
          button("Share", () => shareRange(names(), span)),
          iconButton("close", "Clear the range", () => timeline.select(0, 0)),
        ]
      : [button("Select a range", begin)];
    fill(range, ...actions);
  }

  /** @returns {Promise<void>} */
  async function reload() {
    const isListed = () => deck.lanes.every((lane) => lane.lists({ from: deck.time, to: deck.time }));
    const wasListed = isListed();
    await Promise.allSettled(deck.lanes.map((lane) => lane.load(neededRange(LISTING_MARGIN))));
    if (stop.signal.aborted || !deck.lanes.length) return;
    // After a jump beyond what was listed, the deck has only assumed that there is footage.
    if (!wasListed && isListed() && !deck.isLive) deck.open();
    else deck.review();
    timeline.draw();
    describe();
    history.replaceState(null, "", addressOf(names(), deck.isLive ? undefined : deck.time));
  }

  /** @type {(event: KeyboardEvent) => void} */
  function onkeydown(event) {
    const target = event.target instanceof Element ? event.target : document.body;
    if (event.ctrlKey || event.metaKey || event.altKey || target.closest("input, dialog") || (target.matches("select") && event.key.length > 1)) return;
    const [jump, span] = [event.shiftKey ? 60_000 : 5000, timeline.selection];
    /** @type {Record<string, (() => void) | undefined>} */
    const actions = {
      " ": () => deck.play(!deck.isPlaying),
      j: () => changeSpeed(-1),
      k: () => deck.setSpeed(1),
      l: () => changeSpeed(1),
      ",": () => deck.step(-1),
      ".": () => deck.step(1),
      arrowleft: () => deck.seek(deck.time - jump),
      arrowright: () => deck.seek(deck.time + jump),
      "+": () => timeline.zoom(1 / 2),
      "=": () => timeline.zoom(1 / 2),
      "-": () => timeline.zoom(2),
      i: () => timeline.select(deck.time, span && deck.time < span.to ? span.to : deck.time + 10_000),
      o: () => timeline.select(span && span.from < deck.time ? span.from : deck.time - 10_000, deck.time),
      end: () => deck.goLive(),
    };
    const action = actions[event.key.toLowerCase()];
    if (!action) return;
    event.preventDefault();
    // Or the space would press it as well.
    if (target instanceof HTMLButtonElement && event.key === " ") target.blur();
    action();
  }

  /** @returns {Promise<void>} */
  async function start() {
    const [asked, at] = [query.getAll("camera"), Date.parse(query.get("at") ?? "")];
    /** @type {(lanes: Lane[]) => number} */
    const firstOf = (lanes) => Math.min(api.now(), ...lanes.map((lane) => lane.first));
    await choose(asked.length ? asked : [(status.streams.find(api.isLive) ?? status.streams[0]).name], (lanes) => {
      const usual = lanes.some((lane) => api.isLive(lane.listing)) ? api.now() : firstOf(lanes);
      const time = Number.isNaN(at) ? usual : at;
      return { from: time - OPENING_LENGTH, to: time + OPENING_LENGTH };
    });
    if (stop.signal.aborted) return;
    const spans = deck.lanes.flatMap((lane) => lane.stretches(1));
    const first = firstOf(deck.lanes);
    const last = deck.canBeLive ? api.now() : spans.reduce((last, span) => Math.max(last, span.to), first);
    if (Number.isNaN(at) && deck.canBeLive) deck.goLive();
    else deck.seek(Number.isNaN(at) ? first : at);
    const length = Math.max(Math.min((last - first) * 1.25, OPENING_LENGTH), deck.canBeLive ? 120e3 : 10e3);
    timeline.show(Math.max(Math.min(last + length * 0.1, deck.time + length * 0.9), deck.time + length * 0.1) - length, length);
  }

  const jump = labelled(make("input", { type: "datetime-local", step: "1" }), "Go to a time");
  jump.onchange = () => {
    const [time, length] = [new Date(jump.value).getTime(), timeline.view.to - timeline.view.from];
    // A year that is half typed is a valid one.
    if (!(time > 0)) return;
    deck.seek(time);
    timeline.show(deck.time - length / 2, length);
  };
  const keys = button("Keys", () => dialog("Keys", make("dl", "", ...KEYS.flatMap(([key, what]) => [make("dt", "", key), make("dd", "", what)]))), "keys");
  const zoom = make("div", "group", iconButton("minus", "Zoom out", () => timeline.zoom(2)), iconButton("plus", "Zoom in", () => timeline.zoom(1 / 2)), jump, keys);
  const ticking = setInterval(() => {
    if (!deck.lanes.length) return;
    deck.tick();
    timeline.tick();
    updateControls();
    deck.lanes.forEach((lane) => lane.overlay.tick(hasBoxes && status.analytics !== null, deck.isLive));
    if (document.activeElement !== jump && !jump.value.startsWith(local(deck.time).slice(0, 16))) jump.value = local(deck.time);
  }, 20);
  // A page that nobody sees gives up its place on the disks.
  let resume = () => {};
  /** @returns {void} */
  function onvisibilitychange() {
    if (!document.hidden) return resume();
    const [wasLive, wasPlaying] = [deck.isLive, deck.isPlaying];
    resume = () => (wasLive ? deck.goLive() : deck.play(wasPlaying));
    deck.play(false);
  }
  document.addEventListener("visibilitychange", onvisibilitychange, { signal: stop.signal });
  document.addEventListener("keydown", onkeydown, { signal: stop.signal });
  window.addEventListener("resize", () => timeline.draw(), { signal: stop.signal });
  void start();
  return {
    element: make("section", "playback", chips, grid, make("div", "card", controls, timeline.element, make("div", "tools", zoom, range), analysis, list)),
    update(latest) {
      const isNews = latest.analytics !== status.analytics;
      status = latest;
      if (isNews) drawAnalysis();
      void reload();
      void loadEvents();
    },
    close() {
      stop.abort();
      clearInterval(ticking);
      deck.close();
    },
  };
}

// The playback page: tiles that play in step, their controls, and the timeline.
//
// The page owns the playback clock and the timeline, and stops both when it closes. If a listing
// cannot be refreshed, the previous one stays until the next status arrives.

import * as api from "./api.js";
import {
  button,
  copyable,
  dialog,
  dropdown,
  icon,
  iconButton,
  labelled,
  make,
  setChildren,
  setText,
  toSentence,
  toast,
} from "./dom.js";
import {
  dateAndTime,
  day,
  duration,
  iso,
  localInputValue,
  speedLabel,
  timeOfDay,
} from "./format.js";
import { PlaybackClock, PlaybackStream, spanOf } from "./playback-clock.js";
import { sceneTools } from "./scene.js";
import { exportRange, holdRange, releaseHold, shareRange } from "./selection.js";
import { Timeline } from "./timeline.js";

const SPEEDS = [-64, -32, -16, -8, -4, -2, -1, 1 / 8, 1 / 4, 1 / 2, 1, 2, 4, 8, 16, 32, 64];
const MAX_STREAMS = 9;
/** Maximum rows in the list of gaps, holds and events. */
const MAX_LISTED = 30;
/** Maximum events fetched for each stream. */
const MAX_EVENTS = 2000;
/** The longest range that the timeline shows when the page opens. */
const MAX_INITIAL_VIEW_MILLIS = 16 * 3600e3;
/**
 * Footage is listed this far beyond the view and the playhead, so that neither soon leaves the
 * listing.
 */
const LISTING_MARGIN_MILLIS = 3600e3;
/** The keyboard shortcuts, as the help dialog lists them. */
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
 * The address of the playback page for the streams `names`.
 * @param {string[]} names
 * @param {number} [time] if left out, the page opens live, or at a clip's beginning
 * @returns {string}
 */
export function addressOf(names, time) {
  const query = new URLSearchParams(names.map((name) => ["camera", name]));
  if (time !== undefined) query.set("at", iso(time));
  return `#/play?${query}`;
}

/**
 * Builds the controls under the tiles. Returns them, and a function that updates them.
 * @param {PlaybackClock} clock
 * @param {(step: number) => void} changeSpeed
 * @returns {[HTMLElement, () => void]}
 */
function transportControls(clock, changeSpeed) {
  const play = make("button", {
    type: "button",
    className: "icon primary",
    onclick: () => clock.play(!clock.isPlaying),
  });
  const speed = labelled(dropdown(SPEEDS.map((each) => [String(each), speedLabel(each)])), "Speed");
  speed.onchange = () => clock.setSpeed(Number(speed.value));
  const live = button("Live", () => clock.goLive(), "live");
  const date = make("small");
  const time = make("time");
  const sound = iconButton("sound", "Sound", () => {
    clock.hasAudio = !clock.hasAudio;
    clock.open();
  });
  const link = iconButton("link", "Link to this moment", () => {
    const address = new URL(
      addressOf(
        clock.streams.map((stream) => stream.listing.name),
        clock.time,
      ),
      location.href,
    );
    dialog("Link to this moment", copyable("For anyone who can sign in", address.href));
  });
  const buttons = [
    iconButton("slower", "Slower", () => changeSpeed(-1)),
    iconButton("before", "Previous frame", () => clock.step(-1)),
    play,
    iconButton("after", "Next frame", () => clock.step(1)),
    iconButton("faster", "Faster", () => changeSpeed(1)),
  ];
  let shown = "";
  /** @returns {void} */
  function update() {
    setText(date, day(clock.time));
    setText(
      time,
      timeOfDay(clock.time) +
        (clock.isPlaying ? "" : `.${String(Math.floor(clock.time % 1000)).padStart(3, "0")}`),
    );
    time.dateTime = iso(clock.time);
    const state = JSON.stringify([
      clock.isPlaying,
      clock.speed,
      clock.isLive,
      clock.canBeLive,
      clock.hasAudio,
    ]);
    if (
      state === shown &&
      (speed.value === String(clock.speed) || document.activeElement === speed)
    ) {
      return;
    }
    shown = state;
    labelled(
      setChildren(play, icon(clock.isPlaying ? "pause" : "play")),
      clock.isPlaying ? "Pause" : "Play",
    );
    speed.value = String(clock.speed);
    live.hidden = !clock.canBeLive;
    live.setAttribute("aria-pressed", String(clock.isLive));
    sound.setAttribute("aria-pressed", String(clock.hasAudio));
  }
  const groups = [
    make("div", "clock", date, time),
    make("div", "group", ...buttons),
    make("div", "group", speed, live, sound, link),
  ];
  return [make("div", "transport", ...groups), update];
}

/**
 * Builds the list of the gaps, holds and events that are in view.
 * @param {PlaybackClock} clock
 * @param {import("./playback-clock.js").Span} view
 * @param {() => void} reload
 * @returns {HTMLElement[]}
 */
function incidents(clock, view, reload) {
  const all = clock.streams.flatMap(({ listing, gaps, events }) => [
    ...gaps.map((gap) => ({
      ...gap,
      kind: "Gap",
      clip: gap.from - 3000,
      name: listing.name,
      hold: null,
    })),
    ...events.map((event) => ({ ...event, kind: "Event", name: listing.name, hold: null })),
    ...listing.holds.map((hold) => ({
      ...spanOf(hold),
      kind: "Hold",
      clip: Date.parse(hold.from),
      reason: hold.reason ?? "",
      name: listing.name,
      hold,
    })),
  ]);
  const seen = all
    .filter((each) => each.from <= view.to && view.from <= each.to)
    .sort((a, b) => b.from - a.from);
  // There can be many events, and they must not crowd out the gaps and holds.
  const listed = [...seen]
    .sort((a, b) => Number(a.kind === "Event") - Number(b.kind === "Event"))
    .slice(0, MAX_LISTED);
  const rows = listed
    .sort((a, b) => b.from - a.from)
    .map(({ from, to, reason, name, hold, kind, clip }) => {
      const what = [
        clock.streams.length > 1 && name,
        to === Infinity ? "until now" : duration(to - from),
        reason,
      ]
        .filter(Boolean)
        .join(" · ");
      const when = button(dateAndTime(from), () => clock.seek(clip), "plain");
      const tag = make(
        "span",
        `tag ${hold ? "held" : kind === "Gap" ? "missing" : "happened"}`,
        kind,
      );
      return make(
        "li",
        "",
        tag,
        when,
        make("span", "what", what),
        hold && button("Release", () => releaseHold(hold, reload)),
      );
    });
  const hidden = clock.streams.some((stream) => stream.listing.incomplete)
    ? ["Disks are offline, and may hold more footage."]
    : [];
  if (clock.streams.some((stream) => stream.events.length >= MAX_EVENTS)) {
    hidden.push(`The timeline has only the newest ${MAX_EVENTS} events in view.`);
  }
  const more =
    seen.length > MAX_LISTED ? [`${seen.length - MAX_LISTED} more; zoom in to see them.`] : [];
  return [...rows, ...[...more, ...hidden].map((text) => make("li", "quiet", text))];
}

/**
 * Builds the page for the cameras and the time in `query`.
 * @param {api.Status} status
 * @param {URLSearchParams} query
 * @returns {import("./main.js").Page}
 */
export function playback(status, query) {
  const clock = new PlaybackClock();
  const stop = new AbortController();
  const timeline = new Timeline(clock, () => {
    updateDetails();
    clearTimeout(eventsDue);
    eventsDue = setTimeout(followView, 200);
  });
  const chips = make("div", "chips");
  const grid = make("div", "wall deck");
  const range = make("div", "range");
  const list = make("ul", "incidents");
  const [controls, updateControls] = transportControls(clock, changeSpeed);
  /** @type {() => string[]} */
  const names = () => clock.streams.map((stream) => stream.listing.name);
  const analysis = make("div", "tools");
  const boxes = button("Boxes", () => {
    hasBoxes = !hasBoxes;
    boxes.setAttribute("aria-pressed", String(hasBoxes));
  });
  let described = "";
  let hasBoxes = true;
  let eventsDue = 0;
  boxes.setAttribute("aria-pressed", "true");

  /**
   * Moves `step` places along the list of speeds.
   * @type {(step: number) => void}
   */
  function changeSpeed(step) {
    // From live video, slower can only mean reverse.
    const next = clock.isLive && step < 0 ? -4 : SPEEDS[SPEEDS.indexOf(clock.speed) + step];
    if (next) clock.setSpeed(next);
  }

  /**
   * The range that covers the view and the playhead, with `margin` on either side.
   * @type {(margin: number) => import("./playback-clock.js").Span}
   */
  function neededRange(margin) {
    return {
      from: Math.min(timeline.view.from, clock.time) - margin,
      to: Math.max(timeline.view.to, clock.time) + margin,
    };
  }

  /**
   * Shows the streams named in `wanted`, keeping those that are already shown.
   * @param {string[]} wanted
   * @param {(streams: PlaybackStream[]) => import("./playback-clock.js").Span} rangeOf
   *   the range to list for new streams
   * @returns {Promise<void>}
   */
  async function choose(wanted, rangeOf = () => neededRange(LISTING_MARGIN_MILLIS)) {
    /** @type {(name: string) => Promise<PlaybackStream[]>} */
    const load = async (name) => {
      const known = clock.streams.filter((stream) => stream.listing.name === name);
      if (known.length) return known;
      try {
        return [await PlaybackStream.find(name)];
      } catch (error) {
        toast(toSentence(error));
        return [];
      }
    };
    const streams = (
      await Promise.all([...new Set(wanted)].slice(0, MAX_STREAMS).map(load))
    ).flat();
    const unlisted = streams.filter((stream) => !clock.streams.includes(stream));
    await Promise.all(
      unlisted.map((stream) =>
        stream.load(rangeOf(streams)).catch((error) => toast(toSentence(error))),
      ),
    );
    if (stop.signal.aborted) return;
    for (const stream of clock.streams) {
      if (!streams.includes(stream)) stream.tile.close();
    }
    clock.streams = streams;
    clock.isLive &&= clock.canBeLive;
    const columns = Math.ceil(Math.sqrt(streams.length)) || 1;
    grid.style.setProperty("--columns", String(columns));
    grid.style.setProperty("--rows", String(Math.ceil(streams.length / columns) || 1));
    setChildren(grid, ...streams.map((stream) => stream.tile.element));
    drawChips();
    drawAnalysis();
  }

  /**
   * Draws the analytics tools, if the cluster has analytics.
   * @returns {void}
   */
  function drawAnalysis() {
    const tools = status.analytics ? clock.streams.map(sceneTools) : [];
    // Every tile shows its outlines, but only the first can be drawn on.
    setChildren(analysis, tools[0], tools.length > 0 && boxes);
  }

  /**
   * Loads the footage and the events for the timeline's new view.
   * @returns {void}
   */
  function followView() {
    if (!clock.streams.every((stream) => stream.lists(neededRange(0)))) void reload();
    void loadEvents();
  }

  /**
   * Fetches the analytics events in the timeline's view.
   * @returns {Promise<void>}
   */
  async function loadEvents() {
    const view = timeline.view;
    if (!status.analytics || stop.signal.aborted) return;
    /** @type {(stream: PlaybackStream) => Promise<void>} */
    const load = async (stream) => {
      const requested = {
        stream: stream.listing.name,
        event: "any",
        from: iso(view.from),
        to: iso(view.to),
        limit: String(MAX_EVENTS),
      };
      const { hits } = await api.search(Object.entries(requested));
      if (view === timeline.view) {
        stream.events = hits.reverse().map((hit) => ({
          ...spanOf(hit),
          reason: api.describe(hit),
          clip: Date.parse(hit.clip.from),
        }));
      }
    };
    await Promise.allSettled(clock.streams.map(load));
    timeline.draw();
    updateDetails();
  }

  /**
   * Draws the header: the streams that are shown, and the pickers for others and for the
   * resolution.
   * @returns {void}
   */
  function drawChips() {
    /** @type {(wanted: string[]) => void} */
    const change = (wanted) =>
      void choose(wanted).then(() => {
        if (stop.signal.aborted) return;
        clock.open();
        timeline.draw();
        updateDetails();
      });
    const others = status.streams
      .map((stream) => stream.name)
      .filter((name) => !names().includes(name));
    /** @type {(label: string, onpick: (name: string) => void) => HTMLElement | false} */
    const picker = (label, onpick) => {
      const list = labelled(
        dropdown([
          ["", `${label}…`],
          ...others.map((name) => /** @type {[string, string]} */ ([name, name])),
        ]),
        label,
      );
      list.onchange = () => onpick(list.value);
      return others.length > 0 && list;
    };
    /** @type {(name: string) => HTMLElement} */
    const chip = (name) => {
      const remove =
        names().length > 1 &&
        iconButton("close", `Remove ${name}`, () =>
          change(names().filter((other) => other !== name)),
        );
      return make("h1", "chip", make("span", "name", name), remove);
    };
    const hasLower = clock.streams.some((stream) => api.resolutions(stream.listing).length);
    const quality = labelled(
      dropdown([
        ["auto", "Best that fits"],
        ["main", "Full resolution"],
        ["lowest", "Low resolution"],
      ]),
      "Resolution",
    );
    quality.value = clock.quality;
    quality.onchange = () => {
      clock.quality = quality.value;
      clock.open();
    };
    const open = picker("Open", (name) => {
      const isClip = status.streams.some((stream) => stream.name === name && !api.isLive(stream));
      location.hash = addressOf([name], clock.isLive || isClip ? undefined : clock.time);
    });
    const beside =
      names().length < MAX_STREAMS && picker("Show beside", (name) => change([...names(), name]));
    setChildren(
      chips,
      ...names().map(chip),
      make("div", "group", open, beside, hasLower && quality),
    );
  }

  /**
   * Redraws the list of incidents and the actions on the selected range, if they have changed.
   * @returns {void}
   */
  function updateDetails() {
    const span = timeline.selection;
    const rows = incidents(clock, timeline.view, reload);
    // Rebuilding unchanged rows could remove a button just as it is being pressed.
    const state = JSON.stringify([span, rows.map((row) => row.textContent)]);
    if (state === described) return;
    described = state;
    setChildren(list, ...rows);
    /** @type {() => void} */
    const begin = () => {
      const reach = (timeline.view.to - timeline.view.from) / 10;
      timeline.select(
        clock.time - reach,
        Math.min(clock.time + reach, clock.canBeLive ? api.now() - 2000 : Infinity),
      );
    };
    const actions = span
      ? [
          make(
            "span",
            "what",
            `${timeOfDay(span.from)} to ${timeOfDay(span.to)}, ${duration(span.to - span.from)}`,
          ),
          button("Export", () => exportRange(names(), span), "primary"),
          button("Hold", () => holdRange(names(), span, reload)),
          button("Share", () => shareRange(names(), span)),
          iconButton("close", "Clear the range", () => timeline.select(0, 0)),
        ]
      : [button("Select a range", begin)];
    setChildren(range, ...actions);
  }

  /**
   * Lists the footage again, and updates the clock, the timeline and the address.
   * @returns {Promise<void>}
   */
  async function reload() {
    const isListed = () =>
      clock.streams.every((stream) => stream.lists({ from: clock.time, to: clock.time }));
    const wasListed = isListed();
    await Promise.allSettled(
      clock.streams.map((stream) => stream.load(neededRange(LISTING_MARGIN_MILLIS))),
    );
    if (stop.signal.aborted || !clock.streams.length) return;
    // After a jump beyond the listed range, the clock had only assumed that there is footage.
    if (!wasListed && isListed() && !clock.isLive) {
      clock.open();
    } else {
      clock.updateLimit();
    }
    timeline.draw();
    updateDetails();
    history.replaceState(null, "", addressOf(names(), clock.isLive ? undefined : clock.time));
  }

  /** @type {(event: KeyboardEvent) => void} */
  function onkeydown(event) {
    const target = event.target instanceof Element ? event.target : document.body;
    if (
      event.ctrlKey ||
      event.metaKey ||
      event.altKey ||
      target.closest("input, dialog") ||
      (target.matches("select") && event.key.length > 1)
    ) {
      return;
    }
    const jump = event.shiftKey ? 60_000 : 5000;
    const span = timeline.selection;
    /** @type {Record<string, (() => void) | undefined>} */
    const actions = {
      " ": () => clock.play(!clock.isPlaying),
      j: () => changeSpeed(-1),
      k: () => clock.setSpeed(1),
      l: () => changeSpeed(1),
      ",": () => clock.step(-1),
      ".": () => clock.step(1),
      arrowleft: () => clock.seek(clock.time - jump),
      arrowright: () => clock.seek(clock.time + jump),
      "+": () => timeline.zoom(1 / 2),
      "=": () => timeline.zoom(1 / 2),
      "-": () => timeline.zoom(2),
      i: () =>
        timeline.select(clock.time, span && clock.time < span.to ? span.to : clock.time + 10_000),
      o: () =>
        timeline.select(
          span && span.from < clock.time ? span.from : clock.time - 10_000,
          clock.time,
        ),
      end: () => clock.goLive(),
    };
    const action = actions[event.key.toLowerCase()];
    if (!action) return;
    event.preventDefault();
    // Otherwise the space bar would also press the focused button.
    if (target instanceof HTMLButtonElement && event.key === " ") target.blur();
    action();
  }

  /**
   * Loads the streams in the address, starts playing, and chooses the timeline's first view.
   * @returns {Promise<void>}
   */
  async function start() {
    const requested = query.getAll("camera");
    const at = Date.parse(query.get("at") ?? "");
    /** @type {(streams: PlaybackStream[]) => number} */
    const firstOf = (streams) => Math.min(api.now(), ...streams.map((stream) => stream.first));
    await choose(
      requested.length ? requested : [(status.streams.find(api.isLive) ?? status.streams[0]).name],
      (streams) => {
        const usual = streams.some((stream) => api.isLive(stream.listing))
          ? api.now()
          : firstOf(streams);
        const time = Number.isNaN(at) ? usual : at;
        return { from: time - MAX_INITIAL_VIEW_MILLIS, to: time + MAX_INITIAL_VIEW_MILLIS };
      },
    );
    if (stop.signal.aborted) return;
    const spans = clock.streams.flatMap((stream) => stream.mergedSpans(1));
    const first = firstOf(clock.streams);
    const last = clock.canBeLive
      ? api.now()
      : spans.reduce((last, span) => Math.max(last, span.to), first);
    if (Number.isNaN(at) && clock.canBeLive) {
      clock.goLive();
    } else {
      clock.seek(Number.isNaN(at) ? first : at);
    }
    const length = Math.max(
      Math.min((last - first) * 1.25, MAX_INITIAL_VIEW_MILLIS),
      clock.canBeLive ? 120e3 : 10e3,
    );
    const earliestEnd = clock.time + length * 0.1;
    const latestEnd = clock.time + length * 0.9;
    const end = Math.max(Math.min(last + length * 0.1, latestEnd), earliestEnd);
    timeline.show(end - length, length);
  }

  const jump = labelled(make("input", { type: "datetime-local", step: "1" }), "Go to a time");
  jump.onchange = () => {
    const time = new Date(jump.value).getTime();
    const length = timeline.view.to - timeline.view.from;
    // A half-typed year is a valid date, long before 1970.
    if (!(time > 0)) return;
    clock.seek(time);
    timeline.show(clock.time - length / 2, length);
  };
  const keys = button(
    "Keys",
    () =>
      dialog(
        "Keys",
        make(
          "dl",
          "",
          ...KEYS.flatMap(([key, what]) => [make("dt", "", key), make("dd", "", what)]),
        ),
      ),
    "keys",
  );
  const zoom = make(
    "div",
    "group",
    iconButton("minus", "Zoom out", () => timeline.zoom(2)),
    iconButton("plus", "Zoom in", () => timeline.zoom(1 / 2)),
    jump,
    keys,
  );
  const ticking = setInterval(() => {
    if (!clock.streams.length) return;
    clock.tick();
    timeline.tick();
    updateControls();
    for (const stream of clock.streams) {
      stream.overlay.tick(hasBoxes && status.analytics !== null, clock.isLive);
    }
    if (
      document.activeElement !== jump &&
      !jump.value.startsWith(localInputValue(clock.time).slice(0, 16))
    ) {
      jump.value = localInputValue(clock.time);
    }
  }, 20);
  // A hidden page pauses, which frees its reservation on the disks.
  let resume = () => {};
  /** @returns {void} */
  function onvisibilitychange() {
    if (!document.hidden) return resume();
    const wasLive = clock.isLive;
    const wasPlaying = clock.isPlaying;
    resume = () => (wasLive ? clock.goLive() : clock.play(wasPlaying));
    clock.play(false);
  }
  document.addEventListener("visibilitychange", onvisibilitychange, { signal: stop.signal });
  document.addEventListener("keydown", onkeydown, { signal: stop.signal });
  window.addEventListener("resize", () => timeline.draw(), { signal: stop.signal });
  void start();
  return {
    element: make(
      "section",
      "playback",
      chips,
      grid,
      make(
        "div",
        "card",
        controls,
        timeline.element,
        make("div", "tools", zoom, range),
        analysis,
        list,
      ),
    ),
    update(latest) {
      const hasChanged = latest.analytics !== status.analytics;
      status = latest;
      if (hasChanged) drawAnalysis();
      void reload();
      void loadEvents();
    },
    close() {
      stop.abort();
      clearInterval(ticking);
      clock.close();
    },
  };
}

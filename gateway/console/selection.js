// The dialogs for a selected range: export it, hold it, or share it.

import { listing, now, pathOf, post, request } from "./api.js";
import {
  copyable,
  dialog,
  dropdown,
  field,
  form,
  make,
  setChildren,
  toSentence,
  toast,
} from "./dom.js";
import { dateAndTime, duration, iso } from "./format.js";

/** @typedef {import("./playback-clock.js").Span} Span */

/** @type {(span: Span) => {from: string, to: string}} */
const range = (span) => ({ from: iso(span.from), to: iso(span.to) });

/** @type {(span: Span) => HTMLElement} */
const summary = (span) =>
  make("p", "quiet", `${duration(span.to - span.from)} from ${dateAndTime(span.from)}`);

/**
 * A camera picker, and its field, which is left out if there is only one camera.
 * @type {(names: string[]) => [HTMLSelectElement, HTMLElement | false]}
 */
function cameraField(names) {
  const camera = dropdown(names.map((name) => [name, name]));
  return [camera, names.length > 1 && field("Camera", camera)];
}

/** Footage may miss either end of a range by about one frame. */
const TOLERANCE_MILLIS = 50;
const MAX_GAPS_SHOWN = 5;

/**
 * The parts of `span` that a stream has no footage of, leaving out what is too recent to be stored.
 * @param {import("./api.js").Listing} stream
 * @param {Span} span
 * @returns {(Span & {reason: string})[]}
 */
function missingRanges(stream, span) {
  const gaps = stream.gaps.map((gap) => ({
    from: Date.parse(gap.from),
    to: Date.parse(gap.to),
    reason: gap.reason,
  }));
  const found = gaps.map((gap) => ({
    ...gap,
    from: Math.max(gap.from, span.from),
    to: Math.min(gap.to, span.to),
  }));
  const known = [...stream.spans, ...stream.gaps];
  const first = Math.min(span.to, ...known.map((part) => Date.parse(part.from)));
  const last = Math.max(first, ...known.map((part) => Date.parse(part.to)));
  const reason = "nothing is stored";
  if (span.from + TOLERANCE_MILLIS < first) found.unshift({ from: span.from, to: first, reason });
  if (last + TOLERANCE_MILLIS < Math.min(span.to, now() - 3000)) {
    found.push({ from: last, to: Math.min(span.to, now()), reason });
  }
  return found.filter((gap) => span.from <= gap.to && gap.from <= gap.to);
}

/**
 * A notice of the gaps that the selected camera has in `span`. It updates when the selection
 * changes.
 * @param {HTMLSelectElement} camera
 * @param {Span} span
 * @returns {HTMLElement}
 */
function gapNotice(camera, span) {
  const element = make("div", "gaps");
  /** @type {() => Promise<void>} */
  const show = async () => {
    const name = camera.value;
    setChildren(element, make("p", "quiet", "Looking for gaps…"));
    const stream = await listing(name, range(span));
    if (name !== camera.value) return;
    const gaps = missingRanges(stream, span);
    const missing = gaps.reduce((sum, gap) => sum + gap.to - gap.from, 0);
    const lines = gaps
      .slice(0, MAX_GAPS_SHOWN)
      .map((gap) =>
        make(
          "li",
          "",
          `${duration(gap.to - gap.from)} from ${dateAndTime(gap.from)}: ${gap.reason}`,
        ),
      );
    if (gaps.length > MAX_GAPS_SHOWN) {
      lines.push(make("li", "", `and ${gaps.length - MAX_GAPS_SHOWN} more`));
    }
    setChildren(
      element,
      gaps.length > 0 &&
        make(
          "p",
          "failure",
          `${duration(missing)} of this range is missing. The MP4 skips that, and says so in its chapters and subtitles.`,
        ),
      gaps.length > 0 && make("ul", "", ...lines),
      stream.incomplete &&
        make("p", "failure", "Some disks are offline, so footage that exists may be left out."),
    );
  };
  /** @type {() => void} */
  const update = () =>
    void show().catch((error) =>
      setChildren(element, make("p", "failure", `The gaps are not known. ${toSentence(error)}`)),
    );
  camera.addEventListener("change", update);
  update();
  return element;
}

/**
 * Downloads a range as MP4. A download cannot send the token, so it uses a link made only for this.
 * @param {string} name
 * @param {Span} span
 * @returns {Promise<void>}
 */
async function download(name, span) {
  /** @type {{mp4: string}} */
  const links = await post(`${pathOf(name)}/links`, { ...range(span), download: true });
  const { pathname, search } = new URL(links.mp4);
  const address = `${pathname}${search}`;
  // Try the link first, since a browser does not say why a download failed.
  await (await request(address, { headers: { Range: "bytes=0-0" } })).body?.cancel();
  make("a", { href: address, download: "" }).click();
}

/**
 * Opens the dialog that exports `span`.
 * @type {(names: string[], span: Span) => void}
 */
export function exportRange(names, span) {
  const [camera, which] = cameraField(names);
  /** @type {() => Promise<void>} */
  const submit = () => download(camera.value, span).then(() => box.close());
  const hint = make(
    "p",
    "quiet",
    "The file is MP4, with nothing re-encoded, from the key frame before the range. Its subtitles show the time. For a signed copy, use stagger export --manifest.",
  );
  const early =
    now() - 3000 < span.to &&
    make("p", "failure", "The range is not over yet, so the file has only what is stored by now.");
  const box = dialog(
    "Export",
    summary(span),
    form("Download", submit, which, gapNotice(camera, span), hint, early),
  );
}

/**
 * Opens the dialog that places a hold on `span` of each stream in `names`.
 * @type {(names: string[], span: Span, onchange: () => void) => void}
 */
export function holdRange(names, span, onchange) {
  const reason = make("input", { maxLength: 200, placeholder: "Case number" });
  const left = [...names];
  /** @type {() => Promise<void>} */
  const submit = async () => {
    const warnings = [];
    // Remove each stream once it is held, so that a retry does not hold it twice.
    for (; left.length; left.shift()) {
      warnings.push(
        ...(await post(`${pathOf(left[0])}/holds`, { ...range(span), reason: reason.value }))
          .warnings,
      );
      onchange();
    }
    box.close();
    toast(["Held until it is released.", ...new Set(warnings.map(toSentence))].join(" "));
  };
  const hint = `Nothing deletes this footage of ${names.join(", ")} until the hold is released.`;
  const box = dialog(
    "Hold",
    summary(span),
    form("Place hold", submit, field("Reason", reason, hint)),
  );
}

/**
 * Opens the dialog that confirms releasing `hold`.
 * @type {(hold: import("./api.js").Hold, onchange: () => void) => void}
 */
export function releaseHold(hold, onchange) {
  /** @type {() => Promise<void>} */
  const submit = async () => {
    await request(`/api/v1/holds/${hold.id}`, { method: "DELETE" });
    box.close();
    onchange();
  };
  const warning = make("p", "", "Footage that is past its time is deleted at once, for good.");
  const box = dialog(
    "Release this hold?",
    hold.reason && make("p", "quiet", hold.reason),
    form("Release hold", submit, warning),
  );
}

/**
 * Opens the dialog that makes share links to `span`.
 * @type {(names: string[], span: Span) => void}
 */
export function shareRange(names, span) {
  const [camera, which] = cameraField(names);
  const expires = dropdown([
    ["1d", "A day"],
    ["1h", "An hour"],
    ["7d", "A week"],
    ["30d", "30 days"],
  ]);
  /** @type {() => Promise<void>} */
  const submit = async () => {
    /** @type {import("./api.js").Links} */
    const links = await post(`${pathOf(camera.value)}/links`, {
      ...range(span),
      expires: expires.value,
    });
    /** @type {(url: string) => string} */
    const here = (url) => url.replace(/^http:/, location.protocol);
    const until = make("p", "quiet", `These work until ${dateAndTime(Date.parse(links.expires))}.`);
    setChildren(
      body,
      copyable("For a browser (MP4)", here(links.mp4)),
      copyable("HLS", here(links.hls)),
      links.rtsp && copyable("RTSP", links.rtsp),
      until,
    );
  };
  const hint =
    "Anyone with the link can play this range until then. Only revoking your token ends it sooner.";
  const body = make(
    "div",
    "",
    form(
      "Make link",
      submit,
      which,
      gapNotice(camera, span),
      field("Expires after", expires, hint),
    ),
  );
  dialog("Share", summary(span), body);
}

// The page that adds a camera. A site with no streams opens on it.

import { post } from "./api.js";
import { dropdown, field, form, make, setText, toSentence, toast } from "./dom.js";

/**
 * Builds the page.
 * @param {import("./api.js").Status} status
 * @returns {import("./main.js").Page}
 */
export function addCamera(status) {
  /** @type {Partial<HTMLInputElement>} */
  const plain = { autocomplete: "off", autocapitalize: "off", spellcheck: false };
  const name = make("input", {
    ...plain,
    required: true,
    maxLength: 100,
    placeholder: "Front door",
  });
  const url = make("input", {
    ...plain,
    required: true,
    inputMode: "url",
    placeholder: "rtsp://user:password@192.0.2.10/stream1",
  });
  const sub = make("input", {
    ...plain,
    inputMode: "url",
    placeholder: "rtsp://user:password@192.0.2.10/stream2",
  });
  const keep = dropdown([
    ["", "Until the disks are full"],
    ["7d", "7 days"],
    ["14d", "14 days"],
    ["30d", "30 days"],
    ["90d", "90 days"],
  ]);
  const progress = make("p", "quiet");
  /** @type {() => Promise<void>} */
  const submit = async () => {
    setText(progress, "Trying the camera, and measuring its rate for a few seconds…");
    const camera = {
      name: name.value.trim(),
      url: url.value.trim(),
      sub_url: sub.value.trim() || null,
      keep: keep.value || null,
    };
    /** @type {{tracks: string[], warnings: string[]}} */
    const added = await post("/api/v1/cameras", camera).finally(() => setText(progress, ""));
    history.pushState(null, "", "#/live");
    window.dispatchEvent(new Event("streamschange"));
    toast(
      [
        `Recording ${camera.name}: ${added.tracks.join(", ")}.`,
        ...added.warnings.map(toSentence),
      ].join(" "),
    );
  };
  const fields = [
    field("Name", name),
    field(
      "Address",
      url,
      "The camera's RTSP URL, or onvif://user:password@address to have it looked up.",
    ),
    field(
      "Sub-stream (optional)",
      sub,
      "The camera's smaller stream, for small tiles and busy disks.",
    ),
    field("Keep footage", keep),
  ];
  const title = status.streams.length ? "Add a camera" : "Add your first camera";
  return {
    element: make(
      "section",
      "card narrow",
      make("h1", "", title),
      form("Add camera", submit, ...fields, progress),
    ),
  };
}

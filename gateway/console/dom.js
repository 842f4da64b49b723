// Helpers that build elements. Strings only ever become text, so no name or reason can become
// markup.

/** @typedef {Node | string | false | null | undefined} Child */

/**
 * Creates an HTML element.
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Partial<HTMLElementTagNameMap[Tag]> | string} properties the properties, or the class names
 * @param {Child[]} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function make(tag, properties = "", ...children) {
  const element = document.createElement(tag);
  Object.assign(element, typeof properties === "string" ? { className: properties } : properties);
  return setChildren(element, ...children);
}

/**
 * Replaces the children of `parent`, skipping those that are empty, false or null.
 * @template {Element} Parent
 * @param {Parent} parent
 * @param {Child[]} children
 * @returns {Parent}
 */
export function setChildren(parent, ...children) {
  parent.replaceChildren(...children.flatMap((child) => (child ? [child] : [])));
  return parent;
}

/**
 * Sets an element's text only if it differs, since this is called many times a second.
 * @param {HTMLElement} element
 * @param {string} text
 * @returns {void}
 */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/** SVG path data, on a grid of 24 by 24. */
const ICONS = {
  play: "M8 5l11 7-11 7z",
  pause: "M8 5v14M16 5v14",
  before: "M7 6v12M18 6l-8 6 8 6z",
  after: "M17 6v12M6 6l8 6-8 6z",
  slower: "M11 7l-7 5 7 5zM20 7l-7 5 7 5z",
  faster: "M4 7l7 5-7 5zM13 7l7 5-7 5z",
  plus: "M12 6v12M6 12h12",
  minus: "M6 12h12",
  left: "M14 6l-6 6 6 6",
  right: "M10 6l6 6-6 6",
  close: "M7 7l10 10M17 7L7 17",
  link: "M10 14l4-4M8.5 11.5L6 14a3 3 0 004 4l2.5-2.5M15.5 12.5L18 10a3 3 0 00-4-4l-2.5 2.5",
  sound: "M4 10v4h3l5 4V6l-5 4zM16 9a4 4 0 010 6M18.5 6.5a8 8 0 010 11",
  theme: "M12 4a8 8 0 100 16 8 8 0 000-16zM12 4v16M12 9l5-3M12 14l7.5-4.5M12 19l7.5-4.5",
  leave: "M10 5H5v14h5M10 12h10M16 8l4 4-4 4",
  expand: "M4 9V4h5M15 4h5v5M20 15v5h-5M9 20H4v-5",
};

/**
 * @param {keyof typeof ICONS} name
 * @returns {SVGElement}
 */
export function icon(name) {
  return makeSvg("svg", { viewBox: "0 0 24 24" }, makeSvg("path", { d: ICONS[name] }));
}

/**
 * Creates an SVG element.
 * @template {keyof SVGElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Record<string, string | number>} attributes
 * @param {Child[]} children
 * @returns {SVGElementTagNameMap[Tag]}
 */
export function makeSvg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) {
    element.setAttribute(name, String(value));
  }
  return setChildren(element, ...children);
}

/**
 * @param {string} label
 * @param {() => void} onclick
 * @param {string} className
 * @returns {HTMLButtonElement}
 */
export function button(label, onclick, className = "") {
  return make("button", { type: "button", onclick, className }, label);
}

/**
 * A button that shows only an icon, with `label` for tooltips and screen readers.
 * @param {keyof typeof ICONS} name
 * @param {string} label
 * @param {() => void} onclick
 * @returns {HTMLButtonElement}
 */
export function iconButton(name, label, onclick) {
  return labelled(
    make("button", { type: "button", onclick, className: "icon", title: label }, icon(name)),
    label,
  );
}

/**
 * Gives `control` an accessible name, and returns it.
 * @template {Element} Control
 * @param {Control} control
 * @param {string} label
 * @returns {Control}
 */
export function labelled(control, label) {
  control.setAttribute("aria-label", label);
  return control;
}

/**
 * A form control with its label and an optional hint.
 * @param {string} label
 * @param {HTMLElement} control
 * @param {string} hint
 * @returns {HTMLElement}
 */
export function field(label, control, hint = "") {
  return make(
    "div",
    "field",
    make("label", "", make("span", "", label), control),
    hint && make("small", "", hint),
  );
}

/**
 * Creates a `select` element.
 * @param {[string, string][]} options the value and the label of each option
 * @returns {HTMLSelectElement}
 */
export function dropdown(options) {
  return make("select", "", ...options.map(([value, label]) => make("option", { value }, label)));
}

/**
 * A form whose button is disabled while `submit` runs, and which shows the error if that fails.
 * @param {string} verb
 * @param {() => Promise<void>} submit
 * @param {Child[]} fields
 * @returns {HTMLFormElement}
 */
export function form(verb, submit, ...fields) {
  const send = make("button", "primary", verb);
  const failure = make("p", "failure");
  failure.setAttribute("role", "alert");
  /** @type {(event: Event) => Promise<void>} */
  const onsubmit = async (event) => {
    event.preventDefault();
    send.disabled = true;
    failure.textContent = "";
    await submit().catch((error) => setText(failure, toSentence(error)));
    send.disabled = false;
  };
  return make("form", { onsubmit }, ...fields, failure, send);
}

/**
 * Capitalizes a message, and ends it with a full stop.
 * @param {unknown} error an error or a message
 * @returns {string}
 */
export function toSentence(error) {
  const text = (error instanceof Error ? error.message : String(error)).trim();
  return text.charAt(0).toUpperCase() + text.slice(1) + (/[.!?]$/.test(text) ? "" : ".");
}

/**
 * Opens a modal dialog, which is removed when it closes.
 * @param {string} title
 * @param {Child[]} children
 * @returns {HTMLDialogElement}
 */
export function dialog(title, ...children) {
  const box = make("dialog");
  setChildren(
    box,
    make(
      "header",
      "",
      make("h2", "", title),
      iconButton("close", "Close", () => box.close()),
    ),
    ...children,
  );
  box.addEventListener("close", () => box.remove());
  document.body.append(box);
  box.showModal();
  return box;
}

/**
 * Shows a message briefly, replacing any previous one.
 * @param {string} text
 * @returns {void}
 */
export function toast(text) {
  document.querySelector(".toast")?.remove();
  const note = make("div", "toast", text);
  note.setAttribute("role", "status");
  document.body.append(note);
  setTimeout(() => note.remove(), 3000 + 50 * text.length);
}

/**
 * A read-only field with a Copy button. It uses `execCommand`, since the Clipboard API needs HTTPS.
 * @param {string} label
 * @param {string} value
 * @returns {HTMLElement}
 */
export function copyable(label, value) {
  const input = make("input", { value, readOnly: true });
  input.onfocus = () => input.select();
  const copy = button("Copy", () => {
    input.select();
    setText(copy, document.execCommand("copy") ? "Copied" : "Press Ctrl+C");
  });
  return make("div", "copyable", field(label, input), copy);
}

// Formats times, sizes and rates for people. Times are milliseconds since the Unix epoch.

/** @type {(number: number) => string} */
const twoDigits = (number) => String(number).padStart(2, "0");

/** @type {(time: number) => string} */
export const iso = (time) => new Date(time).toISOString();

/**
 * The local time of day, as HH:MM:SS.
 * @type {(time: number) => string}
 */
export function timeOfDay(time) {
  const date = new Date(time);
  return [date.getHours(), date.getMinutes(), date.getSeconds()].map(twoDigits).join(":");
}

/**
 * The local date, in the browser's language.
 * @type {(time: number) => string}
 */
export const day = (time) =>
  new Date(time).toLocaleDateString(undefined, {
    weekday: "short",
    day: "numeric",
    month: "short",
  });

/** @type {(time: number) => string} */
export const dateAndTime = (time) => `${day(time)} ${timeOfDay(time)}`;

/**
 * Formats a time as the value of a `datetime-local` input.
 * @type {(time: number) => string}
 */
export function localInputValue(time) {
  const date = new Date(time);
  return `${date.getFullYear()}-${twoDigits(date.getMonth() + 1)}-${twoDigits(date.getDate())}T${timeOfDay(time)}`;
}

/**
 * Formats a duration with at most two units, such as "1 h 5 min".
 * @type {(millis: number) => string}
 */
export function duration(millis) {
  const seconds = Math.round(millis / 1000);
  if (millis < 1000) return `${Math.round(millis)} ms`;
  if (seconds < 60) return `${seconds} s`;
  /** @type {[number, string, number, string]} */
  const [size, unit, part, small] =
    seconds < 3600
      ? [60, "min", 1, "s"]
      : seconds < 86400
        ? [3600, "h", 60, "min"]
        : [86400, "d", 3600, "h"];
  const rest = Math.floor((seconds % size) / part);
  return `${Math.floor(seconds / size)} ${unit}${rest ? ` ${rest} ${small}` : ""}`;
}

/**
 * Formats `value` in the largest of `units` that fits. Each unit is `step` times the one before.
 * @type {(value: number, step: number, units: string[]) => string}
 */
function scaled(value, step, units) {
  const power = Math.min(
    Math.floor(Math.log(Math.max(value, 1)) / Math.log(step)),
    units.length - 1,
  );
  const shown = value / step ** power;
  return `${Number(shown.toFixed(shown < 100 ? 1 : 0))} ${units[power]}`;
}

/** @type {(bytes: number) => string} */
export const size = (bytes) => scaled(bytes, 1024, ["B", "KiB", "MiB", "GiB", "TiB", "PiB"]);

/**
 * Formats a rate that is given in bits per second.
 * @type {(bits: number) => string}
 */
export const rate = (bits) => scaled(bits, 1000, ["bit/s", "kbit/s", "Mbit/s", "Gbit/s"]);

/**
 * Formats a fraction from 0 to 1.
 * @type {(part: number) => string}
 */
export const percent = (part) => `${Math.round(part * 100)}%`;

/**
 * Formats a playback speed, such as "1/2×" or "−4×".
 * @type {(speed: number) => string}
 */
export const speedLabel = (speed) =>
  `${speed < 0 ? "−" : ""}${Math.abs(speed) < 1 ? `1/${1 / Math.abs(speed)}` : Math.abs(speed)}×`;

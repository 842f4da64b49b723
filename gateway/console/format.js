// Times, sizes and rates, as people read them. Times are milliseconds since 1970.

/** @type {(number: number) => string} */
const two = (number) => String(number).padStart(2, "0");

/** @type {(time: number) => string} */
export const iso = (time) => new Date(time).toISOString();

/** @type {(time: number) => string} */
export function clock(time) {
  const date = new Date(time);
  return [date.getHours(), date.getMinutes(), date.getSeconds()].map(two).join(":");
}

/** @type {(time: number) => string} */
export const day = (time) => new Date(time).toLocaleDateString(undefined, { weekday: "short", day: "numeric", month: "short" });

/** @type {(time: number) => string} */
export const moment = (time) => `${day(time)} ${clock(time)}`;

/**
 * As a field for a date and time holds it.
 * @type {(time: number) => string}
 */
export function local(time) {
  const date = new Date(time);
  return `${date.getFullYear()}-${two(date.getMonth() + 1)}-${two(date.getDate())}T${clock(time)}`;
}

/** @type {(millis: number) => string} */
export function duration(millis) {
  const seconds = Math.round(millis / 1000);
  if (millis < 1000) return `${Math.round(millis)} ms`;
  if (seconds < 60) return `${seconds} s`;
  /** @type {[number, string, number, string]} */
  const [size, unit, part, small] =
    seconds < 3600 ? [60, "min", 1, "s"] : seconds < 86400 ? [3600, "h", 60, "min"] : [86400, "d", 3600, "h"];
  const rest = Math.floor((seconds % size) / part);
  return `${Math.floor(seconds / size)} ${unit}${rest ? ` ${rest} ${small}` : ""}`;
}

/** @type {(value: number, step: number, units: string[]) => string} */
function scaled(value, step, units) {
  const power = Math.min(Math.floor(Math.log(Math.max(value, 1)) / Math.log(step)), units.length - 1);
  const shown = value / step ** power;
  return `${Number(shown.toFixed(shown < 100 ? 1 : 0))} ${units[power]}`;
}

/** @type {(bytes: number) => string} */
export const size = (bytes) => scaled(bytes, 1024, ["B", "KiB", "MiB", "GiB", "TiB", "PiB"]);

/** @type {(bits: number) => string} */
export const rate = (bits) => scaled(bits, 1000, ["bit/s", "kbit/s", "Mbit/s", "Gbit/s"]);

/** @type {(part: number) => string} */
export const percent = (part) => `${Math.round(part * 100)}%`;

/** @type {(speed: number) => string} */
export const times = (speed) => `${speed < 0 ? "−" : ""}${Math.abs(speed) < 1 ? `1/${1 / Math.abs(speed)}` : Math.abs(speed)}×`;

// Signing in, with a token or with the invitation link that the gateway prints.

import { request, setToken } from "./api.js";
import { field, form, make, toSentence } from "./dom.js";

/**
 * Exchanges the invitation in the address for a token, if there is one.
 * @returns {Promise<string>} why that failed; empty if it did not
 */
export async function acceptInvitation() {
  const secret = new URLSearchParams(location.hash.slice(1)).get("invitation");
  if (!secret) return "";
  history.replaceState(null, "", "#/live");
  try {
    setToken(
      (await (await request("/console/sign-in", { method: "POST", body: secret })).json()).token,
    );
    return "";
  } catch (error) {
    return toSentence(error);
  }
}

/**
 * Builds the sign-in page, with the message `failure` if one is given.
 * @param {string} failure
 * @returns {HTMLElement}
 */
export function signIn(failure = "") {
  const token = make("input", {
    type: "password",
    required: true,
    autofocus: true,
    autocomplete: "current-password",
  });
  /** @type {() => Promise<void>} */
  const submit = async () => {
    const typed = token.value.trim();
    if (!/^[!-~]+$/.test(typed)) {
      throw new Error("a token is letters, digits and signs, with no spaces");
    }
    await request("/api/v1/status", {}, typed);
    setToken(typed);
  };
  const hint =
    "An admin makes one with “stagger token add”. The first is in admin.token in Stagger's data directory.";
  const brand = make("h1", "brand", make("img", { src: "/console/icon.svg", alt: "" }), "Stagger");
  const card = make(
    "section",
    "card narrow",
    brand,
    failure && make("p", "failure", failure),
    form("Sign in", submit, field("Token", token, hint)),
  );
  return make("main", "alone", card);
}

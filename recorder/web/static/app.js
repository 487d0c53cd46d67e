// Signs in, and shows the view that the address names. A view runs until its signal aborts.

import { get, setToken, token } from "./api.js";
import { fill, h, problem, showPlace } from "./dom.js";
import { folder } from "./folder.js";
import { live } from "./live.js";
import { records } from "./records.js";
import { sequence } from "./sequence.js";
import { trend } from "./trend.js";
import { viewer } from "./viewer.js";

const RETRY_MS = 3000;
/** The views of each kind of server, by their addresses. The first is for any other address. */
const VIEWS = {
  daemon: new Map([["#/live", live], ["#/records", records], ["#/record", viewer], ["#/sequence", sequence], ["#/trend", trend]]),
  folder: new Map([["#/records", folder], ["#/record", viewer]]),
  given: new Map([["#/record", viewer]]),
};
const [main, nav, signOut] = ["main", "nav", "#sign-out"].map((s) => document.querySelector(s));
const locked = "locked" in document.body.dataset;
let current = new AbortController();
let views = null;

function leave() {
  current.abort();
  current = new AbortController();
  return current.signal;
}

async function show() {
  const signal = leave();
  if (locked && !token()) return signIn();
  try {
    views ??= await introduce(signal);
    const [asked, query] = location.hash.split("?");
    const path = views.has(asked) ? asked : [...views.keys()][0];
    nav.hidden = views.size < 2;
    for (const link of nav.querySelectorAll("a")) {
      link.hidden = !views.has(link.hash);
      link.ariaCurrent = link.hash === (path === "#/record" ? "#/records" : path) ? "page" : null;
    }
    fill(main, h("p.faint", null, "Loading…"));
    await views.get(path)(main, new URLSearchParams(query), signal);
  } catch (error) {
    if (signal.aborted) return;
    fill(main, h("div", { role: "alert" }, problem(error.message)), h("p", null, h("button", { onclick: show }, "Try again")));
    if (!views) setTimeout(() => signal.aborted || show(), RETRY_MS);
  }
}

async function introduce(signal) {
  const about = await get("api", null, signal);
  if (about.daemon) showPlace(await get("api/status", null, signal));
  return about.daemon ? VIEWS.daemon : about.folder ? VIEWS.folder : VIEWS.given;
}

function signIn(complaint) {
  leave();
  setToken(null);
  nav.hidden = true;
  // A header cannot carry other characters, and no token has them.
  const field = h("input", { type: "password", required: true, pattern: "\\s*[!-~]+\\s*", autocomplete: "current-password" });
  const lasting = h("input", { type: "checkbox" });
  const onsubmit = (event) => {
    event.preventDefault();
    setToken(field.value.trim(), lasting.checked);
    show();
  };
  fill(
    main,
    h("form.card.sign-in", { onsubmit },
      h("h1", null, "Sign in"),
      h("p.faint", null, "The token is in the recorder's configuration, as ", h("code", null, "web.token"), "."),
      complaint && h("div", { role: "alert" }, problem(complaint)),
      h("input", { hidden: true, autocomplete: "username", value: "recorder" }), // for password managers
      h("label.field", null, "Token", field),
      h("label.check", null, lasting, "Stay signed in on this device"),
      h("button.primary", null, "Sign in")),
  );
  field.focus();
}

history.scrollRestoration = "manual"; // a list knows its place only once it has its rows
signOut.hidden = !locked;
signOut.addEventListener("click", () => signIn());
addEventListener("tokenrefused", () => signIn("That is not this recorder's token."));
addEventListener("hashchange", () => {
  main.focus({ preventScroll: true });
  show();
});
show();

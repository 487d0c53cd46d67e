// The HTTP API. The token travels in a header and never in a cookie, so no other site can use it.

const KEY = "recorder-token";

export const token = () => sessionStorage.getItem(KEY) ?? localStorage.getItem(KEY);

export function setToken(value, lasting) {
  sessionStorage.removeItem(KEY);
  localStorage.removeItem(KEY);
  if (value) (lasting ? localStorage : sessionStorage).setItem(KEY, value);
}

const locked = "locked" in document.body.dataset;

async function request(path, query, options) {
  const given = Object.entries(query ?? {}).flatMap(([name, value]) => [value ?? []].flat().map((each) => [name, each]));
  const url = given.length ? `${path}?${new URLSearchParams(given)}` : path;
  const headers = locked ? { Authorization: `Bearer ${token()}` } : {};
  const response = await fetch(url, { headers, ...options }).catch(() => {
    throw new Error("The recorder cannot be reached. Check that it is running.");
  });
  if (response.status === 401) dispatchEvent(new Event("tokenrefused"));
  if (response.ok) return response;
  const answer = await response.json().catch(() => ({}));
  throw new Error(answer.error ?? `The recorder answered with status ${response.status}. See its log.`);
}

export const get = async (path, query, signal) => (await request(path, query, { signal })).json();

export const post = async (path) => (await request(path, null, { method: "POST" })).json();

export async function download(path, query) {
  const response = await request(path, query);
  const link = document.createElement("a");
  link.download = decodeURIComponent(response.headers.get("Content-Disposition").split("UTF-8''").pop());
  link.href = URL.createObjectURL(await response.blob());
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

/** Do `work` now and after each pause, while the page is in sight and until `signal` aborts. */
export async function repeat(work, pauseMs, signal) {
  for (let first = true; !signal.aborted; first = false) {
    if (first || !document.hidden) await work();
    await new Promise((resolve) => setTimeout(resolve, pauseMs));
  }
}

/** Wrap `work` so that calls made while it runs lead to one more run, however many they are. */
export function coalesced(work) {
  let running = false;
  let wanted = false;
  return async () => {
    wanted = true;
    if (running) return;
    running = true;
    try {
      while (wanted) {
        wanted = false;
        await work();
      }
    } finally {
      running = false;
    }
  };
}

export const recordLink = (message) => `#/record?${new URLSearchParams({ file: message.file })}`;

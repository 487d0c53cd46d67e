// The HTTP API. The token travels in a header and never in a cookie, so no other site can use it.

const KEY = "recorder-token";

export const token = () => sessionStorage.getItem(KEY) ?? localStorage.getItem(KEY);

export function setToken(value, lasting) {
  sessionStorage.removeItem(KEY);
  localStorage.removeItem(KEY);
  if (value) (lasting ? localStorage : sessionStorage).setItem(KEY, value);
}

const locked = "locked" in document.body.dataset;

const SILENCE_S = 10;
/** These may have to read, merge or convert large files before they can begin to answer. */
const SLOW = { paths: /^api\/(record|archive)(\/|$)/, seconds: 120 };

/** Return the answer's headers and its whole body. A silence, before or within the answer, is an error. */
async function request(path, query, { signal, method } = {}) {
  const given = parameters(query).toString();
  const headers = locked ? { Authorization: `Bearer ${token()}` } : {};
  const silence = new AbortController();
  let timer, response, body;
  const allow = (seconds) => {
    clearTimeout(timer);
    timer = setTimeout(() => silence.abort(seconds), 1000 * seconds);
  };
  const watch = (chunk, stream) => {
    allow(SILENCE_S);
    stream.enqueue(chunk);
  };
  try {
    allow(SLOW.paths.test(path) ? SLOW.seconds : SILENCE_S);
    const either = AbortSignal.any([silence.signal, signal ?? []].flat());
    response = await fetch(given ? `${path}?${given}` : path, { headers, method, signal: either });
    allow(SILENCE_S);
    body = await new Response(response.body.pipeThrough(new TransformStream({ transform: watch }))).blob();
  } catch {
    throw new Error(silence.signal.aborted
      ? `The recorder has not answered for ${silence.signal.reason} s. Check the network.`
      : "The recorder cannot be reached. Check that it is running.");
  } finally {
    clearTimeout(timer);
  }
  if (response.status === 401) dispatchEvent(new Event("tokenrefused"));
  if (response.ok) return { headers: response.headers, body };
  const answer = await parsed({ body }).catch(() => ({}));
  const cause = answer.error ?? `The recorder answered with status ${response.status}. See its log.`;
  throw Object.assign(new Error(cause), { refused: response.status < 500 }); // so it is no use to ask again
}

const parsed = async ({ body }) => JSON.parse(await body.text());

/** A list gives its name once for each item, and null leaves it out. */
export const parameters = (query) =>
  new URLSearchParams(Object.entries(query ?? {}).flatMap(([name, value]) => [value ?? []].flat().map((each) => [name, each])));

export const get = async (path, query, signal) => parsed(await request(path, query, { signal }));

export const post = async (path) => parsed(await request(path, null, { method: "POST" }));

export async function download(path, query) {
  const { headers, body } = await request(path, query);
  const link = document.createElement("a");
  link.download = decodeURIComponent(headers.get("Content-Disposition").split("UTF-8''").pop());
  link.href = URL.createObjectURL(body);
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

/** The viewer puts up to six records on one time axis. */
export const MOST_TOGETHER = 6;

export const recordLink = (...messages) => `#/record?${parameters({ file: messages.slice(0, MOST_TOGETHER).map(({ file }) => file) })}`;

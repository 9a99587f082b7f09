// Requests to the process that serves the page.

export async function ask(path, { body, signal, method = body === undefined ? "GET" : "POST" } = {}) {
  const response = await fetch(path, { method, signal, body: JSON.stringify(body) });
  const isJson = response.headers.get("content-type") === "application/json";
  const content = isJson ? await response.json() : { error: await response.text() };
  signal?.throwIfAborted();
  if (!response.ok) throw new Error(content.error);
  return content;
}

/** Each call aborts the one before it, so a stale answer can never replace a newer one. */
export function latestOnly() {
  let controller;
  return () => {
    controller?.abort();
    controller = new AbortController();
    return controller.signal;
  };
}

export async function decoded(source, signal) {
  await Object.assign(new Image(), { src: source }).decode();
  signal.throwIfAborted();
  return source;
}

// Requests to the process that serves the page.

/** Its `kind` is offline, outdated (the file has changed), cancelled or refused. Only the last is about the file. */
class Failure extends Error {
  constructor({ kind, error }) {
    super(error);
    this.kind = kind;
  }
}

/** Gives the answer's JSON, or a Blob for an image. */
export async function ask(path, { body, signal, method = "POST" } = {}) {
  let response;
  let content;
  try {
    response = await fetch(path, { method, signal, body: JSON.stringify(body), keepalive: method === "PATCH" });
    content = await (response.headers.get("content-type") === "application/json" ? response.json() : response.blob());
  } catch {
    response = null;
  }
  signal?.throwIfAborted();
  if (response?.ok) return content;
  // Any other answer is from a later run on this port, which has another token.
  throw new Failure(response && content.kind ? content : { kind: "offline", error: "adpdeblur does not answer." });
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

/** The address of a Blob or of a data URL, once it can be shown with no flicker. */
export async function decode(image, signal) {
  const source = image instanceof Blob ? URL.createObjectURL(image) : image;
  try {
    await Object.assign(new Image(), { src: source }).decode();
    signal.throwIfAborted();
  } catch (error) {
    URL.revokeObjectURL(source);
    throw error;
  }
  return source;
}

export async function pause(milliseconds, signal) {
  await new Promise((resolve) => setTimeout(resolve, milliseconds));
  signal?.throwIfAborted();
}

/** Sends changes of a picture's state in their order. Those that pile up behind a slow one go together. */
export class Changes {
  sent = Promise.resolve(); // settles when all so far have been answered
  count = 0; // of changes made
  #open = 0;
  #waiting = null;

  constructor(onSaved, onFailure) {
    Object.assign(this, { onSaved, onFailure });
  }

  get areUnderWay() {
    return this.#open > 0;
  }

  send(id, changes) {
    this.count++;
    if (this.#waiting?.id !== id) {
      const batch = { id, body: {} };
      this.#waiting = batch;
      this.#open++;
      this.sent = this.sent.then(() => this.#patch(batch));
    }
    const { body } = this.#waiting;
    for (const [name, change] of Object.entries(changes)) {
      body[name] = Array.isArray(change) ? change : { ...body[name], ...change };
    }
  }

  async #patch(batch) {
    if (this.#waiting === batch) this.#waiting = null;
    let conclude;
    try {
      const picture = await ask(`pictures/${batch.id}`, { method: "PATCH", body: batch.body });
      conclude = () => this.onSaved(picture);
    } catch (error) {
      conclude = () => this.onFailure(batch.id, error);
    }
    this.#open--;
    conclude();
  }
}

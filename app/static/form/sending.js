// Files on their way to the service. Large ones go in chunks, and outlast a dropped connection.
import { call, isPassing, json } from "../api.js";
import { pause } from "../dom.js";

const CHUNK_BYTES = 8 << 20;
const MOST_TRIES = 30;
const UPLOAD_TYPE = "application/vnd.robustam.upload";

async function inChunks(file, onBytes) {
  const query = new URLSearchParams({ size: file.size, filename: file.name.slice(-255) });
  const { id } = await json(`/uploads?${query}`, { method: "POST" });
  for (let received = 0, faults = 0; received < file.size; onBytes(received)) {
    try {
      if (faults) ({ received } = await json(`/uploads/${id}`));
      const body = file.slice(received, received + CHUNK_BYTES);
      if (body.size) ({ received } = await json(`/uploads/${id}?offset=${received}`, { method: "PUT", body }));
      faults = 0;
    } catch (error) {
      if (!(isPassing(error) || error.status === 409) || ++faults > MOST_TRIES) throw error;
      await pause(2000);
    }
  }
  return id;
}

/** Files that make one array, or hold several. Large ones are sent once, however often they are read. */
export class Parcel {
  ids = new Map();
  lastRead = Promise.resolve();

  constructor(files) {
    this.files = files;
    this.size = files.reduce((sum, file) => sum + file.size, 0);
  }

  /** Gives what was read, or { choices, cause } for a file of several arrays. `onProgress` gets the share that has arrived. */
  read(options, onProgress) {
    // In turn, as each read may unpack the whole file.
    const send = () => this.send(options, onProgress);
    return (this.lastRead = this.lastRead.then(send, send));
  }

  async send(options, onProgress) {
    const body = new FormData();
    let done = 0;
    for (const file of this.files) {
      if (file.size > CHUNK_BYTES && !this.ids.has(file)) this.ids.set(file, await inChunks(file, (bytes) => onProgress((done + bytes) / this.size)));
      body.append("file", this.ids.has(file) ? new Blob([this.ids.get(file)], { type: UPLOAD_TYPE }) : file, file.name);
      done += file.size;
    }
    for (const [name, value] of Object.entries(options)) body.append(name, value);
    onProgress(1);
    return json("/page/arrays", { method: "POST", body });
  }

  /** The arrays that were read keep their copy. What this misses, the service gives up in time. */
  discard() {
    for (const id of this.ids.values()) call(`/uploads/${id}`, { method: "DELETE" }).catch(() => {});
    this.ids.clear();
  }
}

// Talking to the service.

export const apiKey = () => sessionStorage.getItem("robustam-key") ?? "";

export const setApiKey = (key) => sessionStorage.setItem("robustam-key", key);

// The service may be mounted under a sub-path, so its routes count from this page.
export const address = (path) => new URL(`.${path}`, document.baseURI).href;

let clockOffset = 0;

/** The time on the service's clock, which stamps the jobs. */
export const serviceNow = () => Date.now() + clockOffset;

export async function call(path, { headers = {}, ...options } = {}) {
  if (apiKey()) headers = { ...headers, Authorization: `Bearer ${apiKey()}` };
  let response;
  try {
    response = await fetch(address(path), { headers, ...options });
  } catch {
    throw Object.assign(new Error("The service cannot be reached."), { status: 0 });
  }
  const offset = Date.parse(response.headers.get("Date")) - Date.now();
  clockOffset = Math.abs(offset) > 5000 ? offset : 0;  // the header counts whole seconds
  if (response.ok) return response;
  if (response.status === 401) dispatchEvent(new Event("key-needed"));
  const problem = await response.json().catch(() => ({}));
  throw Object.assign(new Error(problem.detail ?? response.statusText), { status: response.status, problem });
}

export const json = async (path, options) => (await call(path, options)).json();

/** Whether trying again later may help. */
export const isPassing = (error) => error.status === 0 || [429, 502, 503, 504].includes(error.status);

export async function download(path, stem) {
  const response = await call(path);
  const suffix = response.headers.get("Content-Disposition")?.match(/\.[\w.]+(?="$)/)?.[0] ?? "";
  const url = URL.createObjectURL(await response.blob());
  Object.assign(document.createElement("a"), { href: url, download: stem + suffix }).click();
  setTimeout(() => URL.revokeObjectURL(url), 60_000);
}

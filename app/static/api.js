export const apiKey = () => sessionStorage.getItem("robustam-key") ?? "";

export const setApiKey = (key) => sessionStorage.setItem("robustam-key", key);

// The service may be mounted under a sub-path, so its routes count from this page.
export const address = (path) => new URL(`.${path}`, document.baseURI).href;

export async function call(path, { headers = {}, ...options } = {}) {
  if (apiKey()) headers = { ...headers, Authorization: `Bearer ${apiKey()}` };
  let response;
  try {
    response = await fetch(address(path), { headers, ...options });
  } catch {
    throw Object.assign(new Error("The service cannot be reached."), { status: 0 });
  }
  if (response.ok) return response;
  if (response.status === 401) dispatchEvent(new Event("key-needed"));
  const problem = await response.json().catch(() => ({}));
  throw Object.assign(new Error(problem.detail ?? response.statusText), { status: response.status, problem });
}

export const json = async (path, options) => (await call(path, options)).json();

export async function download(path, filename) {
  const url = URL.createObjectURL(await (await call(path)).blob());
  Object.assign(document.createElement("a"), { href: url, download: filename }).click();
  setTimeout(() => URL.revokeObjectURL(url), 60_000);
}

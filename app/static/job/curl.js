// A job's request as a command for the shell.
import { address, apiKey } from "../api.js";

const quoted = (text) => `'${text.replaceAll("'", "'\\''")}'`;

export function asCurl({ request, inputs }) {
  const files = new Map();
  for (const [name, info] of Object.entries(inputs)) {
    const { part } = request.operator[name] ?? request[name] ?? {};
    // curl gives ; , and quotes a meaning of its own in a file name.
    if (part) files.set(part.replaceAll("=", "_"), (info.filename ?? `${name}.npy`).replace(/["\\]/g, "\\$&"));
  }
  return [
    `curl ${quoted(address("/recover"))} -H 'Prefer: wait=60'`,
    apiKey() && '-H "Authorization: Bearer $ROBUSTAM_API_KEY"',
    ...[...files].map(([part, filename]) => `-F ${quoted(`${part}=@"${filename}"`)}`),
    `--form-string ${quoted(`request=${JSON.stringify(request)}`)}`,
  ].filter(Boolean).join(" \\\n  ");
}

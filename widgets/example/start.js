// `npm run demo -- FOLDER [--port N] [--no-open]`: builds the example, and serves it on a running demo.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";
import { build, preview } from "vite";
import { backend } from "./server.js";

/** @param {string} cause @returns {never} */
function fail(cause) {
  console.error(cause);
  process.exit(1);
}

/** @param {string} folder @returns {import("./server.js").Demo} */
function readDemo(folder) {
  try {
    const read = (/** @type {string} */ name) => readFileSync(join(folder, name), "utf8");
    return { ...JSON.parse(read("demo.json")), serviceKey: read("service.key").trim() };
  } catch {
    fail(`No demo is running in ${folder}. Start \`twbilling demo\`, and run the command that it prints.`);
  }
}

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { port: { type: "string", default: "8401" }, "no-open": { type: "boolean" } },
});
const port = Number(values.port);
if (!/^\d+$/.test(values.port) || port > 65535) fail("--port must be a number from 0 to 65535.");
const demo = readDemo(positionals[0] ?? fail("Start `twbilling demo`, and run the command that it prints."));

/** @type {import("vite").InlineConfig} */
const app = { root: fileURLToPath(new URL(".", import.meta.url)), configFile: false, logLevel: "error" };
await build(app);
const server = await preview({
  ...app,
  plugins: [
    { name: "backend", configurePreviewServer: ({ middlewares }) => void middlewares.use(backend(demo)) },
  ],
  preview: {
    host: "127.0.0.1",
    port,
    cors: false,
    open: !values["no-open"],
    // On the app's own origin, the sidecar needs no CORS setting.
    proxy: { "^/billing/(plans$|me/)": demo.url },
  },
});
console.log(`The example app is at ${server.resolvedUrls?.local[0]}`);

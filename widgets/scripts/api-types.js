// Writes src/api/schema.ts from the sidecar's OpenAPI document; with --check, fails if that would change it.
import { readFileSync, writeFileSync } from "node:fs";
import { parseArgs } from "node:util";
import openapiTS, { astToString } from "openapi-typescript";

const TARGET = new URL("../src/api/schema.ts", import.meta.url);
const HEADER = "// Generated from openapi.json by `npm run types`. Do not edit.\n\n";

const { values } = parseArgs({ options: { check: { type: "boolean" }, from: { type: "string" } } });
const document = JSON.parse(
  readFileSync(values.from ?? new URL("../../openapi.json", import.meta.url), "utf8"),
);

// Only the browser routes: the package should not describe, or change with, those that take a key.
const paths = Object.fromEntries(
  Object.entries(document.paths).filter(([path]) => /^\/billing\/(plans$|me\/)/.test(path)),
);
/** @param {unknown} part */
const referencesIn = (part) => JSON.stringify(part).match(/(?<="#\/components\/schemas\/)[^"]+/g) ?? [];
const used = new Set(referencesIn(paths));
for (const name of used) {
  for (const other of referencesIn(document.components.schemas[name])) used.add(other);
}
const schemas = Object.fromEntries([...used].sort().map((name) => [name, document.components.schemas[name]]));

const narrowed = { ...document, paths, components: { ...document.components, schemas } };
const types = HEADER + astToString(await openapiTS(narrowed, { defaultNonNullable: false }));

if (!values.check) {
  writeFileSync(TARGET, types);
} else if (readFileSync(TARGET, "utf8").replaceAll("\r\n", "\n") !== types) {
  console.error("src/api/schema.ts does not match openapi.json. Run `npm run types`, and commit the result.");
  process.exit(1);
}

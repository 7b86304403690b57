// Plain tsc output and no bundler, so that an app's own bundler drops the components it does not use.
import { execFileSync } from "node:child_process";
import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";

const STYLES = ["theme", "controls", "plans", "usage", "page"];

rmSync("dist", { recursive: true, force: true });
const tsc = createRequire(import.meta.url).resolve("typescript/bin/tsc");
execFileSync(process.execPath, [tsc, "--project", "tsconfig.build.json"], { stdio: "inherit" });
writeFileSync("dist/styles.css", STYLES.map((name) => readFileSync(`src/styles/${name}.css`)).join("\n"));
writeFileSync("dist/styles.d.ts", "export {};\n");

import { spawnSync } from "node:child_process";
import { cpSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, test } from "@playwright/test";
import { REPOSITORY, WIDGETS } from "../support/processes.js";

let folder: string;
test.beforeEach(() => {
  folder = mkdtempSync(join(tmpdir(), "twbilling-package-"));
});
test.afterEach(() => rmSync(folder, { recursive: true }));

function succeed(cwd: string, command: string, ...args: string[]) {
  // `npm --prefix widgets test` hands its prefix down, and the fresh app would be installed there.
  const env = { ...process.env, npm_config_prefix: undefined, npm_config_local_prefix: undefined };
  const outcome = spawnSync(command, args, { cwd, env, encoding: "utf8" });
  expect(outcome.status, `${command} ${args.join(" ")}\n${outcome.stdout}${outcome.stderr}`).toBe(0);
  return outcome;
}

const versionOf = (name: string) =>
  JSON.parse(readFileSync(join(WIDGETS, "node_modules", name, "package.json"), "utf8")).version;

for (const react of [18, 19]) {
  test(`the tarball installs, type-checks, builds and renders on a server in a fresh app on React ${react}`, () => {
    test.setTimeout(600_000);
    const [packed] = JSON.parse(
      succeed(WIDGETS, "npm", "pack", "--json", "--ignore-scripts", "--pack-destination", folder).stdout,
    );
    const extras = packed.files
      .map(({ path }: { path: string }) => path)
      .filter((path: string) => !path.startsWith("dist/"));
    expect(extras.sort()).toEqual(["README.md", "package.json"]);

    cpSync(join(WIDGETS, "tests/fresh-app"), folder, { recursive: true });
    writeFileSync(join(folder, "package.json"), JSON.stringify({ private: true, type: "module" }));
    const packages = [
      ...["react", "react-dom", "@types/react", "@types/react-dom"].map((name) => `${name}@${react}`),
      ...["vite", "typescript"].map((name) => `${name}@${versionOf(name)}`),
    ];
    succeed(
      folder,
      "npm",
      "install",
      "--prefer-offline",
      "--no-audit",
      "--no-fund",
      `./${packed.filename}`,
      ...packages,
    );
    succeed(folder, "node_modules/.bin/tsc");
    succeed(folder, "node_modules/.bin/vite", "build");
    const styles = readdirSync(join(folder, "dist/assets")).find((name) => name.endsWith(".css")) ?? "";
    expect(readFileSync(join(folder, "dist/assets", styles), "utf8")).toContain("--twb-accent");

    const { stdout, stderr } = succeed(folder, process.execPath, "render.js");
    expect(stdout).toMatch(new RegExp(`^${react}\\..*Loading your plan.*Loading the plans`));
    expect(stderr).toBe("");
  });
}

test("the check of the generated types fails once the API has moved on", () => {
  const document = JSON.parse(readFileSync(join(REPOSITORY, "openapi.json"), "utf8"));
  const copy = join(folder, "openapi.json");
  const check = () => {
    writeFileSync(copy, JSON.stringify(document));
    return spawnSync(process.execPath, ["scripts/api-types.js", "--check", "--from", copy], { cwd: WIDGETS })
      .status;
  };
  expect(check()).toBe(0);
  document.components.schemas.Quota.properties.forecast = { type: "number" };
  expect(check()).toBe(1);
});

import { spawn } from "node:child_process";
import { once } from "node:events";
import { fileURLToPath } from "node:url";
import { expect } from "@playwright/test";

export const WIDGETS = fileURLToPath(new URL("../../", import.meta.url));
export const REPOSITORY = fileURLToPath(new URL("../../../", import.meta.url));
export const PYTHON = process.env.WIDGETS_PYTHON ?? `${REPOSITORY}.venv/bin/python`;

export type Running = ReturnType<typeof run>;

/** Starts a program with none of the developer's own settings or proxies. */
export function run(command: string, args: string[], cwd: string, env: Record<string, string> = {}) {
  const inherited = Object.entries(process.env).filter(([name]) => !/^TWBILLING_|_proxy$/i.test(name));
  const child = spawn(command, args, { cwd, env: { ...Object.fromEntries(inherited), ...env } });
  const ended = once(child, "close");
  let output = "";
  for (const stream of [child.stdout, child.stderr]) {
    stream.on("data", (chunk) => {
      output += chunk;
    });
  }
  return {
    send: (line: string) => child.stdin.write(`${line}\n`),
    /** Waits for the output to match, and gives the first group. */
    async printed(pattern: RegExp): Promise<string> {
      const done = () => pattern.test(output) || child.exitCode !== null;
      await expect.poll(done, { timeout: 100_000, intervals: [50] }).toBe(true);
      expect(output).toMatch(pattern);
      return pattern.exec(output)?.[1] ?? "";
    },
    async stop(): Promise<void> {
      child.kill();
      await ended;
      expect(output).not.toContain("Traceback");
    },
  };
}

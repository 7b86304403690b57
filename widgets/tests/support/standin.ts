import { PYTHON, REPOSITORY, run } from "./processes.js";
import { type Sidecar, withSidecar } from "./sidecar.js";

export interface OnStandIn {
  sidecar: Sidecar;
  /** Gives the stand-in one of the orders in standin.py, and waits until it is done. */
  tell(order: string): Promise<unknown>;
}

/** Runs a provider's stand-in and a sidecar on it, for as long as `use` takes. */
export async function withStandIn(
  provider: "accountly" | "stripe",
  env: Record<string, string>,
  use: (both: OnStandIn) => Promise<void>,
) {
  const standIn = run(PYTHON, ["-m", "widgets.tests.support.standin", provider], REPOSITORY);
  let count = 0;
  const tell = (order: string) => {
    standIn.send(`${++count} ${order}`);
    return standIn.printed(new RegExp(`done ${count}\n`));
  };
  try {
    await withSidecar({ ...JSON.parse(await standIn.printed(/env (.+)\n/)), ...env }, async (sidecar) => {
      await tell(`webhooks ${sidecar.url}/billing/webhooks/${provider}`);
      await use({ sidecar, tell });
    });
  } finally {
    await standIn.stop();
  }
}

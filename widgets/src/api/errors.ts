import type { Problem } from "./types.js";

/** What every hook fails with. */
export class BillingError extends Error {
  override name = "BillingError";

  constructor(
    /** The sidecar's problem code, or `signed_out`, `token_failed`, `unreachable` or `unexpected_reply`. */
    readonly code: string,
    message: string,
    /** The HTTP status; 0 if there was no reply. */
    readonly status = 0,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }

  /** Whether the same request may fare better in a moment. */
  get transient(): boolean {
    return this.code === "unreachable" || (this.status >= 500 && this.status !== 501);
  }
}

/** A proxy's error page, or an app's index page, arrives here as well as a problem document. */
export function errorOf(status: number, body: unknown): BillingError {
  const { code, detail } = (body ?? {}) as Partial<Problem>;
  return typeof code === "string" && typeof detail === "string"
    ? new BillingError(code, detail, status)
    : new BillingError(
        "unexpected_reply",
        `The billing service gave an unexpected reply (${status}).`,
        status,
      );
}

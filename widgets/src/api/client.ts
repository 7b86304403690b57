import createClient, { type Client } from "openapi-fetch";
import { BillingError, errorOf } from "./errors.js";
import type { paths } from "./schema.js";

type MaybeToken = string | null | undefined;

/** `refresh` is true when the last token was refused. Give null if nobody is signed in. */
export type GetToken = (options: { refresh: boolean }) => MaybeToken | Promise<MaybeToken>;
export type Api = Client<paths>;

// Longer than the sidecar waits for a provider.
const REPLY_WITHIN_MS = 45_000;

/** Keeps a token until it is refused. Requests that are refused together share one renewal. */
class Tokens {
  private held: Promise<string> | undefined;

  constructor(private readonly getToken: GetToken) {}

  current(): Promise<string> {
    return this.held ?? this.ask(false);
  }

  after(refused: Promise<string>): Promise<string> {
    return this.held && this.held !== refused ? this.held : this.ask(true);
  }

  private ask(refresh: boolean): Promise<string> {
    this.held = this.obtain(refresh);
    this.held.catch(() => {
      this.held = undefined;
    });
    return this.held;
  }

  private async obtain(refresh: boolean): Promise<string> {
    let token: MaybeToken;
    try {
      token = await this.getToken({ refresh });
    } catch (cause) {
      throw new BillingError("token_failed", "Your sign-in could not be checked.", 0, { cause });
    }
    if (!token) throw new BillingError("signed_out", "Sign in to see your billing.");
    // The browser's own complaint about a bad header value would quote the token.
    if (typeof token !== "string" || !/^[!-~]+$/.test(token)) {
      throw new BillingError("token_failed", "getToken must give the token alone, as a string.");
    }
    return token;
  }
}

async function send(request: Request): Promise<Response> {
  const slow = new AbortController();
  const timer = setTimeout(() => slow.abort(), REPLY_WITHIN_MS);
  try {
    return await fetch(request, { signal: slow.signal });
  } catch (cause) {
    throw new BillingError("unreachable", "The billing service could not be reached.", 0, { cause });
  } finally {
    clearTimeout(timer);
  }
}

export function createApi(baseUrl: string, getToken: GetToken, organizationId: string | undefined): Api {
  const tokens = new Tokens(getToken);

  async function sendWith(token: Promise<string>, original: Request): Promise<Response> {
    const request = original.clone();
    request.headers.set("Authorization", `Bearer ${await token}`);
    if (organizationId !== undefined) request.headers.set("X-Organization-Id", organizationId);
    return send(request);
  }

  async function signed(request: Request): Promise<Response> {
    if (request.url.endsWith("/billing/plans")) return send(request);
    const token = tokens.current();
    const response = await sendWith(token, request);
    // A 401 means that nothing was done, so a write may be sent again too.
    return response.status === 401 ? sendWith(tokens.after(token), request) : response;
  }

  return createClient<paths>({ baseUrl, fetch: signed });
}

/** The body of a successful reply. Anything else is thrown as a BillingError. */
export async function dataOf<Data>(
  call: Promise<{ data?: Data; error?: unknown; response: Response }>,
): Promise<Data> {
  const { data, error, response } = await call.catch((cause: unknown) => {
    if (cause instanceof BillingError) throw cause;
    throw new BillingError("unexpected_reply", "The billing service's reply could not be read.", 0, {
      cause,
    });
  });
  if (!response.ok || data === undefined) throw errorOf(response.status, error);
  return data;
}

// The example's backend. The service key stays here: the browser gets short-lived tokens and decisions.
import { randomUUID } from "node:crypto";

/** @typedef {{ url: string, serviceKey: string, organizations: { id: string }[] }} Demo */
/** @typedef {import("node:http").IncomingMessage} Incoming */

const PERMISSIONS = [
  "billing.view",
  "billing.plan.change",
  "billing.payment.manage",
  "billing.info.update",
  "billing.export",
];
const TOKEN_SECONDS = 300;

/**
 * There is no sign-in, so only this app's own pages may call. A check of Host stops another site
 * whose name has been pointed at loopback.
 * @param {Incoming} request
 */
function isOwn({ headers, socket }) {
  const hosts = ["127.0.0.1", "localhost"].map((name) => `${name}:${socket.localPort}`);
  return (
    hosts.includes(headers.host ?? "") &&
    [undefined, `http://${headers.host}`].includes(headers.origin) &&
    [undefined, "same-origin", "none"].includes(headers["sec-fetch-site"]?.toString())
  );
}

/** @param {number} status @param {string} code @param {string} detail */
const problem = (status, code, detail) => Response.json({ status, code, detail }, { status });

/** @param {Demo} demo @param {Incoming} request */
async function answer(demo, request) {
  if (!isOwn(request)) return problem(403, "cross_site", "Open the address that the example app printed.");
  const { pathname, searchParams } = new URL(request.url ?? "", "http://localhost");
  if (!pathname.startsWith("/api/")) return null;
  if (pathname === "/api/organizations") return Response.json(demo.organizations);

  const [, id, what] = /^\/api\/organizations\/([^/]+)\/(token|credentials)$/.exec(pathname) ?? [];
  // A real backend takes the organization and the permissions from the user's session.
  if (request.method !== "POST" || !demo.organizations.some((each) => each.id === id)) {
    return problem(404, "not_found", "There is no such route or organization.");
  }
  /** @param {string} path @param {object} body */
  const post = (path, body) =>
    fetch(demo.url + path, {
      method: "POST",
      headers: { Authorization: `Bearer ${demo.serviceKey}` },
      body: JSON.stringify(body),
    }).catch(() =>
      problem(502, "unreachable", "The demo does not answer. Is `twbilling demo` still running?"),
    );

  if (what === "token")
    return post(`/organizations/${id}/tokens`, { permissions: PERMISSIONS, ttlSeconds: TOKEN_SECONDS });
  return post("/entitlements/consume", {
    organizationId: id,
    eventType: "credential.issued",
    quantity: searchParams.get("count") ?? "1",
    businessId: `urn:uuid:${randomUUID()}`,
  });
}

/**
 * Answers /api, and lets the rest through to the files and the proxy.
 * @param {Demo} demo
 * @returns {import("vite").Connect.NextHandleFunction}
 */
export function backend(demo) {
  return async (request, response, next) => {
    response.setHeader("X-Frame-Options", "DENY");
    try {
      const reply = await answer(demo, request);
      if (!reply) return next();
      const body = await reply.text();
      response
        .writeHead(reply.status, { "Content-Type": "application/json", "Cache-Control": "no-store" })
        .end(body);
    } catch (error) {
      next(error);
    }
  };
}

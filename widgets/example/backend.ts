// The browser's side of server.js.

export interface Organization {
  id: string;
  name: string;
  situation: string;
}

export interface Decision {
  decision: "ALLOW" | "WARN" | "BLOCK";
  reason: string | null;
}

async function call<Reply>(path: string, init?: RequestInit): Promise<Reply> {
  const response = await fetch(`/api/${path}`, init);
  const reply = await response.json();
  if (!response.ok && response.status !== 402) throw new Error(reply.detail);
  return reply;
}

export const listOrganizations = () => call<Organization[]>("organizations");

export const mintToken = async (id: string) =>
  (await call<{ token: string }>(`organizations/${id}/token`, { method: "POST" })).token;

export const issueCredentials = (id: string, count: number) =>
  call<Decision>(`organizations/${id}/credentials?count=${count}`, { method: "POST" });

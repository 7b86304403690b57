const LEFT_AT = "twbilling:left-for-provider";
const AWAIT_WEBHOOK_MS = 60_000;

/** The address if it is safe to follow. A catalog or a provider must not be able to supply a script. */
export function safeUrl(url: string | null | undefined): string | undefined {
  return url && /^(https?:\/\/|mailto:|tel:)/i.test(url) ? url : undefined;
}

/** Go to the provider's page, leaving a note for `justReturned`. */
export function leaveFor(url: string): void {
  try {
    sessionStorage.setItem(LEFT_AT, "yes");
  } catch {
    // With storage blocked, the change shows at the next ordinary refresh.
  }
  window.location.assign(url);
}

let returnedAt: number | undefined;

/** True for a minute after the customer is back, since they may arrive before the provider's webhook does. */
export function justReturned(): boolean {
  if (returnedAt === undefined) {
    try {
      returnedAt = sessionStorage.getItem(LEFT_AT) ? Date.now() : 0;
      sessionStorage.removeItem(LEFT_AT);
    } catch {
      returnedAt = 0;
    }
  }
  return Date.now() - returnedAt < AWAIT_WEBHOOK_MS;
}

export function download(file: Blob, name: string): void {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(file);
  link.download = name;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

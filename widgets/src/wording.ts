import type { BillingError } from "./api/errors.js";
import type { Plan, PlanQuota, Subscription } from "./api/types.js";
import { centsCurrency, type Format } from "./format.js";

// The sidecar's `detail` is written for developers. These are the ones that a customer can meet.
const FOR_CUSTOMERS = new Map([
  ["invalid_token", "Your session has ended. Sign in again."],
  ["not_a_member", "You are not a member of this organization."],
  ["organization_required", "Choose an organization first."],
  ["permission_required", "You do not have permission for this. Ask an administrator."],
  ["version_conflict", "The subscription has just been changed elsewhere. Check the details and try again."],
]);

export const explain = (error: BillingError): string => FOR_CUSTOMERS.get(error.code) ?? error.message;

/** Leaves a label such as "eIDAS seals" as it is. */
export const capitalized = (text: string): string =>
  text.replace(/^\p{Ll}(?!\p{Lu})/u, (first) => first.toUpperCase());

export const countOfDays = (days: number, format: Format): string =>
  `${format.number(days)} ${days === 1 ? "day" : "days"}`;

/** A plan that is off sale is not in the list, and goes by its code. */
export const planName = (plans: Plan[] | undefined, code: string): string =>
  plans?.find((plan) => plan.planCode === code)?.displayName ?? code;

/** "$0.002 each", or "cost" where a cent is charged for a cent. It follows the word "at". */
export function rate(price: string, unit: string, currency: string, format: Format): string {
  if (!centsCurrency(unit)) return `${format.money(price, currency)} each`;
  if (centsCurrency(unit) === currency && /^0\.010*$/.test(price)) return "cost";
  return `${format.money(price, currency)} per ${format.quantity(1, unit)}`;
}

export interface Bullet {
  /** The figure that leads the text. */
  lead?: string;
  text: string;
  note?: string;
}

export function bulletFor(quota: PlanQuota, currency: string, format: Format): Bullet | null {
  const { label, limit, unit } = quota;
  const per = (quota.per ? ` / ${quota.per}` : "") + (quota.scope === "tenant" ? " per tenant" : "");
  const everyUnit = quota.unitPrice ?? (limit === 0 ? quota.overagePrice : null);
  if (limit === 0 && quota.overagePrice === null) return null;
  if (everyUnit !== null) {
    const cap = limit ? `, up to ${format.quantity(limit, unit)}${per}` : "";
    return { text: capitalized(label), note: `billed at ${rate(everyUnit, unit, currency, format)}${cap}` };
  }
  if (limit === null) return { lead: "Unlimited", text: label };
  const bullet = { lead: format.quantity(limit, unit), text: label + per };
  return quota.overagePrice === null
    ? bullet
    : { ...bullet, note: `more at ${rate(quota.overagePrice, unit, currency, format)}` };
}

/** One sentence for the pending change, if there is one. */
export function pendingSentence(
  subscription: Subscription,
  plans: Plan[] | undefined,
  format: Format,
): string | null {
  const change = subscription.pendingChange;
  if (!change) return null;
  const [target, date] = [change.planCode && planName(plans, change.planCode), format.date(change.at)];
  const what = change.kind === "cancel" ? "The cancellation" : `The ${change.kind} to ${target}`;
  if (change.state === "failed") return `${what} did not go through.`;
  if (change.state === "retrying") return `${what} is waiting for the billing provider.`;
  if (change.kind !== "cancel") return `Your plan changes to ${target} on ${date}.`;
  const ending = subscription.status === "TRIALING" ? "trial" : "subscription";
  return `Your ${ending} ends on ${date}${target ? `, and you move to ${target}` : ""}.`;
}

export function undoLabel({ pendingChange: change }: Subscription): string {
  if (change?.state === "failed") return "Dismiss";
  return `Undo ${change?.kind === "cancel" ? "cancellation" : change?.kind}`;
}

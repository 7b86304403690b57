import type { Plan, PlanOption, Subscription } from "./api/types.js";
import { type Format, isZero } from "./format.js";
import { countOfDays } from "./wording.js";

/** A change of subscription that the customer is asked to confirm. */
export type Move = { kind: "change" | "trial"; planCode: string } | { kind: "cancel" };

export interface Terms {
  title: string;
  confirm: string;
  facts: [name: string, value: string][];
  note: string;
  /** The plan that the organization lands on, if any. */
  option: PlanOption | undefined;
  /** Whether it waits for a new period, in which counters start again. */
  deferred: boolean;
}

export const raises = (option: PlanOption): boolean =>
  option.action === "upgrade" || option.action === "checkout";

export function changeLabel(option: PlanOption, plan: Plan, subscription: Subscription): string {
  if (option.action === "downgrade") return `Downgrade to ${plan.displayName}`;
  return `${option.current || !subscription.planCode ? "Subscribe" : "Upgrade"} to ${plan.displayName}`;
}

/** What the move means as things stand, or null if it is no longer on offer. */
export function termsOf(
  move: Move,
  subscription: Subscription,
  plans: Plan[],
  options: PlanOption[],
  format: Format,
): Terms | null {
  const plan = plans.find((each) =>
    move.kind === "cancel" ? each.isDefault : each.planCode === move.planCode,
  );
  const option = options.find((each) => each.planCode === plan?.planCode);
  const fee = ({ monthlyFee, currency }: Plan) =>
    isZero(monthlyFee) ? "No monthly fee" : `${format.money(monthlyFee, currency)} / month`;
  const trialEnd = subscription.status === "TRIALING" ? subscription.trialEnd : null;
  const keep = `You keep ${subscription.planName} until then, and can undo this at any time before.`;

  if (move.kind === "cancel") {
    if (!subscription.actions.includes("cancel")) return null;
    const what = trialEnd ? "trial" : "subscription";
    return {
      title: `Cancel your ${what}`,
      confirm: `Cancel ${what}`,
      facts: [
        ["Takes effect", format.date(trialEnd ?? subscription.currentPeriodEnd)],
        ["Plan from then", plan?.displayName ?? "None"],
        ["Price from then", plan ? fee(plan) : "No monthly fee"],
      ],
      note: keep,
      option,
      deferred: !trialEnd,
    };
  }
  if (!plan || !option) return null;

  if (move.kind === "trial") {
    if (!option.trialEnd) return null;
    return {
      title: `Try ${plan.displayName} for ${countOfDays(plan.trialDays, format)}`,
      confirm: "Start trial",
      facts: [
        ["Takes effect", "Now"],
        ["Trial ends", format.date(option.trialEnd)],
        ["Price during the trial", "No charge"],
        ["Price if you subscribe", fee(plan)],
      ],
      note: "Nothing you use on the trial is charged. It ends by itself unless you subscribe.",
      option,
      deferred: false,
    };
  }

  const title = changeLabel(option, plan, subscription);
  if (option.action === "downgrade") {
    return {
      title,
      confirm: "Schedule downgrade",
      facts: [
        ["Takes effect", format.date(option.effectiveAt ?? subscription.currentPeriodEnd)],
        ["Price from then", fee(plan)],
      ],
      note: keep,
      option,
      deferred: true,
    };
  }
  if (!raises(option)) return null;

  const checkout = option.action === "checkout";
  const facts: Terms["facts"] = [["Takes effect", checkout ? "Once you have paid" : "Now"]];
  if (option.proratedFee === null) {
    facts.push(["Price", fee(plan)]);
  } else {
    facts.push(["Added for the rest of this period", format.money(option.proratedFee, plan.currency)]);
    facts.push([`From ${format.date(subscription.currentPeriodEnd)}`, fee(plan)]);
  }
  const notes = [
    trialEnd && "This ends your trial.",
    subscription.pendingChange?.state === "scheduled" && "It replaces the change you have scheduled.",
    checkout
      ? "You pay on our payment provider's page."
      : "What you have used this period counts toward the new limits.",
  ];
  const confirm = checkout
    ? "Continue to checkout"
    : option.current
      ? "Confirm subscription"
      : "Confirm upgrade";
  return { title, confirm, facts, note: notes.filter(Boolean).join(" "), option, deferred: false };
}

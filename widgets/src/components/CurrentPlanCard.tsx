import { useState } from "react";
import type { Subscription } from "../api/types.js";
import { useBillingActions } from "../commands.js";
import { type Format, isZero } from "../format.js";
import { changeLabel, type Move, raises } from "../moves.js";
import { useFormat } from "../provider.js";
import { usePlanOptions, usePlans, useSubscription } from "../queries.js";
import { countOfDays } from "../wording.js";
import { Button, ContactLink } from "./Button.js";
import { ConfirmMove } from "./ConfirmMove.js";
import { Badge, CommandError, Loaded, type Tone } from "./feedback.js";
import { SubscriptionNotices } from "./notices.js";
import { Card, Root, type WidgetProps } from "./Root.js";

export interface CurrentPlanCardProps extends WidgetProps {
  /** Takes over the Upgrade button, say to open your pricing page. Without it, the next plan up is offered. */
  onUpgrade?: (() => void) | undefined;
}

const DAY_MS = 86_400_000;
const STATUSES: Record<Subscription["status"], [label: string, Tone]> = {
  ACTIVE: ["Active", "good"],
  TRIALING: ["Trial", "info"],
  PAST_DUE: ["Past due", "warning"],
  SUSPENDED: ["Suspended", "danger"],
  TERMINATED: ["Terminated", "danger"],
  CANCELED: ["Canceled", "neutral"],
};

export function CurrentPlanCard({ onUpgrade, ...root }: CurrentPlanCardProps) {
  return (
    <Root {...root}>
      <CurrentPlan onUpgrade={onUpgrade} />
    </Root>
  );
}

export function CurrentPlan({ onUpgrade }: Pick<CurrentPlanCardProps, "onUpgrade">) {
  const [format, query] = [useFormat(), useSubscription()];
  return (
    <Card title="Current plan">
      <Loaded query={query} what="your plan">
        {(subscription) => {
          const [status, tone] = STATUSES[subscription.status];
          return (
            <>
              <div className="twb-current">
                <div>
                  <p className="twb-current-name">
                    <span>{subscription.planName ?? "No plan"}</span> <Badge tone={tone}>{status}</Badge>
                  </p>
                  <p className="twb-muted">{summaryOf(subscription, format)}</p>
                </div>
                <NextSteps subscription={subscription} onUpgrade={onUpgrade} />
              </div>
              <SubscriptionNotices subscription={subscription} />
            </>
          );
        }}
      </Loaded>
    </Card>
  );
}

function summaryOf(subscription: Subscription, format: Format): string {
  const { status, monthlyFee, trialEnd, currency } = subscription;
  if (status === "TERMINATED" || status === "CANCELED" || monthlyFee === null)
    return "No subscription is in force.";
  if (trialEnd) {
    const days = Math.max(1, Math.ceil((Date.parse(trialEnd) - Date.now()) / DAY_MS));
    return `${countOfDays(days, format)} of trial left · Ends on ${format.date(trialEnd)}`;
  }
  const end = format.date(subscription.currentPeriodEnd);
  if (isZero(monthlyFee)) return `No monthly fee · Renews on ${end}`;
  const leaving = subscription.pendingChange?.state === "scheduled";
  return `${format.money(monthlyFee, currency)} / month · ${leaving ? "Until" : "Renews on"} ${end}`;
}

function NextSteps({
  subscription,
  onUpgrade,
}: { subscription: Subscription } & Pick<CurrentPlanCardProps, "onUpgrade">) {
  const [actions, plans, options] = [useBillingActions(), usePlans().data, usePlanOptions().data];
  const [move, setMove] = useState<Move | null>(null);
  const can = new Set(subscription.actions);
  const waiting = subscription.pendingChange?.state === "retrying";
  const upgradable = (can.has("upgrade") || can.has("checkout")) && !waiting;

  const higher = options?.filter(raises);
  const option = higher?.find((each) => each.current) ?? higher?.[0];
  const plan = plans?.find((each) => each.planCode === option?.planCode);

  return (
    <>
      <div className="twb-actions">
        {upgradable && onUpgrade && (
          <Button variant="primary" onClick={onUpgrade}>
            Upgrade
          </Button>
        )}
        {upgradable && !onUpgrade && option && plan && (
          <Button variant="primary" onClick={() => setMove({ kind: "change", planCode: plan.planCode })}>
            {changeLabel(option, plan, subscription)}
          </Button>
        )}
        {/* With a debt, its notice has these two. */}
        {can.has("contact_sales") && !upgradable && !subscription.pastDueSince && (
          <ContactLink url={subscription.contactUrl} variant="primary" />
        )}
        {can.has("portal") && !subscription.pastDueSince && (
          <Button busy={actions.busy} onClick={actions.openPortal}>
            Manage payment
          </Button>
        )}
        {can.has("cancel") && (
          <Button onClick={() => setMove({ kind: "cancel" })}>
            {subscription.status === "TRIALING" ? "Cancel trial" : "Cancel plan"}
          </Button>
        )}
      </div>
      <CommandError error={actions.error} />
      {move && <ConfirmMove move={move} subscription={subscription} onClose={() => setMove(null)} />}
    </>
  );
}

import { type ReactNode, useId } from "react";
import type { Plan, PlanOption, Subscription } from "../api/types.js";
import { safeUrl } from "../links.js";
import { changeLabel, type Move, raises } from "../moves.js";
import { useFormat } from "../provider.js";
import { type Bullet, bulletFor } from "../wording.js";
import { Button, ContactLink } from "./Button.js";
import { Badge, Icon } from "./feedback.js";
import { Heading } from "./Root.js";

interface PlanCardProps {
  plan: Plan;
  subscription: Subscription | undefined;
  /** Its buttons. */
  children: ReactNode;
}

export function PlanCard({ plan, subscription, children }: PlanCardProps) {
  const [id, format] = [useId(), useFormat()];
  const current = subscription?.planCode === plan.planCode && subscription.status !== "TERMINATED";
  const offersTrial = plan.trialDays > 0 && (!subscription || subscription.actions.includes("start_trial"));
  const bullets: [key: string, Bullet | null][] = [
    ...plan.quotas.map((quota): [string, Bullet | null] => [
      quota.eventType,
      bulletFor(quota, plan.currency, format),
    ]),
    ...plan.featureDetails.map(({ key, label }): [string, Bullet] => [`feature:${key}`, { text: label }]),
  ];
  return (
    <li className="twb-plan" aria-labelledby={id} aria-current={current || undefined}>
      <div>
        <div className="twb-plan-head">
          <Heading id={id} className="twb-plan-name">
            {plan.displayName}
          </Heading>
          {current && (
            <Badge tone="info">{subscription.status === "TRIALING" ? "Current trial" : "Current plan"}</Badge>
          )}
          {!current && offersTrial && (
            <Badge tone="good">{`${format.number(plan.trialDays)}-day free trial`}</Badge>
          )}
        </div>
        {plan.description && <p className="twb-muted">{plan.description}</p>}
      </div>
      <p className="twb-price">
        <strong>{format.price(plan.monthlyFee, plan.currency)}</strong> / month
      </p>
      <ul className="twb-bullets">
        {bullets.map(
          ([key, bullet]) =>
            bullet && (
              <li key={key}>
                <Icon name="check" />
                <span>
                  {bullet.lead && <b>{bullet.lead}</b>} {bullet.text}{" "}
                  {bullet.note && <small>{bullet.note}</small>}
                </span>
              </li>
            ),
        )}
      </ul>
      <div className="twb-plan-actions">{children}</div>
    </li>
  );
}

interface PlanButtonsProps {
  plan: Plan;
  subscription: Subscription;
  options: PlanOption[];
  onMove(move: Move): void;
}

export function PlanButtons({ plan, subscription, options, onMove }: PlanButtonsProps) {
  const format = useFormat();
  const { planCode } = plan;
  const option = options.find((each) => each.planCode === planCode);
  const pending = subscription.pendingChange;
  if (pending?.planCode === planCode && pending.state !== "failed") {
    return (
      <p className="twb-plan-state">
        {pending.state === "scheduled" ? `Starts on ${format.date(pending.at)}` : "Waiting for confirmation"}
      </p>
    );
  }
  if (!option) return null;
  return (
    <>
      {option.trialEnd && (
        <Button onClick={() => onMove({ kind: "trial", planCode })}>Start free trial</Button>
      )}
      {(raises(option) || option.action === "downgrade") && (
        <Button
          variant={option === options.find(raises) ? "primary" : "secondary"}
          onClick={() => onMove({ kind: "change", planCode })}
        >
          {changeLabel(option, plan, subscription)}
        </Button>
      )}
      {option.action === "contact_sales" &&
        (safeUrl(subscription.contactUrl) ? (
          <ContactLink url={subscription.contactUrl} />
        ) : (
          <p className="twb-plan-state">Available through our sales team</p>
        ))}
    </>
  );
}

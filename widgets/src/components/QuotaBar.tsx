import type { Quota, Subscription } from "../api/types.js";
import type { Format } from "../format.js";
import { useFormat } from "../provider.js";
import { capitalized, rate } from "../wording.js";
import { Badge, type Tone } from "./feedback.js";

interface Reading {
  tone: Tone;
  badge?: string;
  detail: string;
}

const hasEnded = (subscription: Subscription | undefined) =>
  subscription?.status === "TERMINATED" || subscription?.status === "CANCELED";

function whyBlocked(quota: Quota, subscription: Subscription | undefined): string {
  if (subscription?.status === "SUSPENDED") return "Account suspended";
  if (hasEnded(subscription)) return "No subscription";
  if (quota.remaining === 0 && quota.overagePrice === null)
    return quota.limit ? "Limit reached" : "Not in your plan";
  return subscription?.spendCap ? "Spend cap reached" : "Not available";
}

function read(quota: Quota, subscription: Subscription | undefined, format: Format): Reading {
  const amount = (value: number) => format.quantity(value, quota.unit);
  // Nothing used on a trial is charged.
  const at = (price: string | null) =>
    price && subscription && subscription.status !== "TRIALING"
      ? rate(price, quota.unit, subscription.currency, format)
      : null;

  if (quota.blocked) return { tone: "danger", badge: "Blocked", detail: whyBlocked(quota, subscription) };
  if (quota.remaining === null) {
    const price = at(quota.unitPrice);
    return { tone: "neutral", badge: "Unlimited", detail: price ? `Billed at ${price}` : "No limit" };
  }
  const price = at(quota.overagePrice);
  if (quota.overage > 0 && quota.remaining === 0) {
    return {
      tone: "warning",
      badge: "Overage",
      detail: `${amount(quota.overage)} over${price ? `, at ${price}` : ""}`,
    };
  }
  const left = `${amount(quota.remaining)} left${quota.reserved ? `, ${amount(quota.reserved)} on hold` : ""}`;
  if (!quota.nearLimit) return { tone: "info", detail: left };
  return {
    tone: "warning",
    badge: quota.remaining ? "Near limit" : "At limit",
    detail: price ? `${left}, then ${price}` : left,
  };
}

export function QuotaBar({ quota, subscription }: { quota: Quota; subscription: Subscription | undefined }) {
  const format = useFormat();
  const { used, limit, reserved, resetsAt, label } = quota;
  const { tone, badge, detail } = read(quota, subscription, format);
  const usedText = format.quantity(used, quota.unit);
  const limitText = limit === null ? null : format.quantity(limit, quota.unit);
  const whole = Math.max(limit ?? 0, used + reserved) || 1;
  const included = Math.min(used, limit ?? used);
  const part = (kind: string, value: number) =>
    value > 0 && <span data-part={kind} style={{ width: `${(100 * value) / whole}%` }} />;

  return (
    <li className="twb-quota" data-tone={tone}>
      <div className="twb-quota-head">
        <p>
          <strong>{usedText}</strong>
          {limitText && ` / ${limitText}`} <span>{label}</span>
        </p>
        {badge && <Badge tone={tone}>{badge}</Badge>}
      </div>
      {limit === null ? (
        <div className="twb-bar" data-unlimited />
      ) : (
        // biome-ignore lint/a11y/useSemanticElements: a <meter> cannot draw holds and overage as parts of one bar
        <div
          className="twb-bar"
          role="meter"
          aria-label={capitalized(label)}
          aria-valuemin={0}
          aria-valuemax={limit}
          aria-valuenow={included}
          aria-valuetext={`${usedText} of ${limitText}${badge ? `, ${badge.toLowerCase()}` : ""}`}
        >
          {part("used", included)}
          {part("over", used - included)}
          {part("held", reserved)}
        </div>
      )}
      <p className="twb-quota-foot">
        <span>{detail}</span>{" "}
        {resetsAt && !hasEnded(subscription) && (
          <span>
            {quota.per === "day"
              ? `Resets daily at ${format.time(resetsAt)}`
              : `Resets ${format.date(resetsAt)}`}
          </span>
        )}
      </p>
    </li>
  );
}

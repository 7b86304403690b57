import type { Subscription } from "../api/types.js";
import { useBillingActions } from "../commands.js";
import { useFormat } from "../provider.js";
import { usePlans } from "../queries.js";
import { pendingSentence, undoLabel } from "../wording.js";
import { Button, ContactLink } from "./Button.js";
import { CommandError, Notice } from "./feedback.js";

interface Props {
  subscription: Subscription;
}

/** Where the subscription stands: a debt, a pending change, and the same for a screen reader. */
export function SubscriptionNotices({ subscription }: Props) {
  const pending = pendingSentence(subscription, usePlans().data, useFormat());
  const plan = subscription.planName ? `You are on ${subscription.planName}.` : "You have no plan.";
  return (
    <>
      <DebtNotice subscription={subscription} />
      {pending && <PendingNotice subscription={subscription} title={pending} />}
      {/* Always there, since a live region speaks only when its text changes. */}
      <p className="twb-hidden" role="status">
        {pending ? `${plan} ${pending}` : plan}
      </p>
    </>
  );
}

function PendingNotice({ subscription, title }: Props & { title: string }) {
  const actions = useBillingActions();
  const { state, error } = subscription.pendingChange ?? {};
  const undo = subscription.actions.includes("resume") && (
    <Button busy={actions.busy} onClick={actions.resume}>
      {undoLabel(subscription)}
    </Button>
  );
  return (
    <>
      <Notice
        tone={state === "failed" ? "danger" : "info"}
        title={title}
        waiting={state === "retrying"}
        action={undo}
      >
        {state === "retrying" && "We keep trying, even if you leave this page."}
        {state === "failed" && (
          <>
            Your plan has not changed. <small>{error}</small>
          </>
        )}
      </Notice>
      <CommandError error={actions.error} />
    </>
  );
}

function DebtNotice({ subscription }: Props) {
  const [format, actions] = [useFormat(), useBillingActions()];
  const { status, pastDueSince, suspendsAt, terminatesAt, contactUrl } = subscription;
  if (status === "TERMINATED") {
    return (
      <Notice
        tone="danger"
        title="Your subscription was ended for non-payment"
        action={<ContactLink url={contactUrl} />}
      >
        Usage is blocked. Get in touch to restore it.
      </Notice>
    );
  }
  // A debt outlives its subscription, so the status alone does not tell.
  if (!pastDueSince && status !== "PAST_DUE" && status !== "SUSPENDED") return null;

  const remedy = subscription.actions.includes("portal") ? (
    <Button busy={actions.busy} onClick={actions.openPortal}>
      Update payment method
    </Button>
  ) : (
    <ContactLink url={contactUrl} />
  );
  return (
    <>
      {status === "SUSPENDED" ? (
        <Notice tone="danger" title="Your account is suspended" action={remedy}>
          Usage is blocked until the overdue invoice is paid.
          {terminatesAt && ` Unpaid, the subscription ends on ${format.date(terminatesAt)}.`}
        </Notice>
      ) : (
        <Notice tone="warning" title="Your payment is past due" action={remedy}>
          {pastDueSince && `An invoice has been unpaid since ${format.date(pastDueSince)}. `}
          {suspendsAt
            ? `Pay it before ${format.date(suspendsAt)} to avoid suspension.`
            : "Please pay it soon."}
        </Notice>
      )}
      <CommandError error={actions.error} />
    </>
  );
}

import { useEffect, useState } from "react";
import type { OverLimit, Plan, Subscription } from "../api/types.js";
import { useBillingActions } from "../commands.js";
import { type Move, type Terms, termsOf } from "../moves.js";
import { useFormat } from "../provider.js";
import { usePlanOptions, usePlans } from "../queries.js";
import { capitalized } from "../wording.js";
import { Button } from "./Button.js";
import { Dialog } from "./Dialog.js";
import { CommandError, LoadError, Notice } from "./feedback.js";

interface ConfirmMoveProps {
  move: Move;
  subscription: Subscription;
  onClose(): void;
}

export function ConfirmMove({ move, subscription, onClose }: ConfirmMoveProps) {
  const [format, actions, plans, options] = [useFormat(), useBillingActions(), usePlans(), usePlanOptions()];
  // What was loaded with the page may be hours old, and this is a price that someone is about to agree to.
  const [refetchPlans, refetchOptions] = [plans.refetch, options.refetch];
  useEffect(() => {
    void refetchPlans();
    void refetchOptions();
  }, [refetchPlans, refetchOptions]);
  const unsure = [plans, options].some((query) => query.isFetching || query.isError);

  // Held from the click on, or the dialog would call its own success "no longer available" as it closes.
  const [agreed, setAgreed] = useState<Terms | null>(null);
  const terms = agreed ?? termsOf(move, subscription, plans.data ?? [], options.data ?? [], format);

  function send(): Promise<boolean> {
    if (move.kind === "cancel") return actions.cancel();
    if (move.kind === "trial") return actions.startTrial(move.planCode);
    if (terms?.option?.action === "checkout") return actions.checkout(move.planCode);
    return actions.changePlan(move.planCode, subscription.version);
  }

  async function confirm() {
    setAgreed(terms);
    if (await send()) onClose();
    else setAgreed(null);
  }

  return (
    <Dialog title={terms?.title ?? "Your subscription has changed"} busy={actions.busy} onClose={onClose}>
      {terms ? (
        <>
          <dl className="twb-terms">
            {terms.facts.map(([name, value]) => (
              <div key={name}>
                <dt>{name}</dt>
                <dd>{value}</dd>
              </div>
            ))}
          </dl>
          <OverLimits terms={terms} plans={plans.data ?? []} />
          <p className="twb-muted">{terms.note}</p>
          <CommandError error={actions.error} />
          {!actions.error && <LoadError query={options.isError ? options : plans} what="the price" />}
        </>
      ) : (
        <p className="twb-muted">This change is no longer on offer. Close this to see where things stand.</p>
      )}
      <div className="twb-dialog-actions">
        <Button busy={actions.busy} onClick={onClose}>
          {terms ? "Go back" : "Close"}
        </Button>
        {terms && (
          <Button
            variant={move.kind === "cancel" ? "danger" : "primary"}
            busy={actions.busy || unsure}
            onClick={confirm}
          >
            {terms.confirm}
          </Button>
        )}
      </div>
    </Dialog>
  );
}

function consequence(over: OverLimit, deferred: boolean): string {
  if (over.kind === "gauge")
    return over.charged ? "The excess will be charged." : "You cannot add more until you are under it.";
  const outcome = over.charged ? "charged as overage" : "blocked";
  return deferred
    ? `The count starts again; use past the limit is ${outcome}.`
    : `Further use will be ${outcome}.`;
}

function OverLimits({ terms, plans }: { terms: Terms; plans: Plan[] }) {
  const format = useFormat();
  if (!terms.option?.overLimits.length) return null;
  const quotas = plans.flatMap((plan) => plan.quotas);
  return (
    <Notice tone="warning" title="You use more than the new plan includes">
      <ul className="twb-over">
        {terms.option.overLimits.map((over) => {
          const unit = quotas.find((quota) => quota.eventType === over.eventType)?.unit ?? "";
          return (
            <li key={over.eventType}>
              <b>{`${capitalized(over.label)}: ${format.quantity(over.used, unit)} used, limit ${format.quantity(over.limit, unit)}.`}</b>{" "}
              {consequence(over, terms.deferred)}
            </li>
          );
        })}
      </ul>
    </Notice>
  );
}

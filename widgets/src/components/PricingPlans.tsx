import { useState } from "react";
import type { Plan } from "../api/types.js";
import type { Move } from "../moves.js";
import { useBilling } from "../provider.js";
import { usePlanOptions, usePlans, useSubscription } from "../queries.js";
import { LinkButton } from "./Button.js";
import { ConfirmMove } from "./ConfirmMove.js";
import { Empty, LoadError, Loaded, Skeleton, useLastError } from "./feedback.js";
import { SubscriptionNotices } from "./notices.js";
import { PlanButtons, PlanCard } from "./PlanCard.js";
import { Root, type WidgetProps } from "./Root.js";

export interface PricingPlansProps extends WidgetProps {
  /** For a visitor who is not signed in: where a plan's button leads. Without it there is no button. */
  signUpUrl?: ((plan: Plan) => string) | undefined;
}

const PLACEHOLDER = (
  <div className="twb-plans">
    {[1, 2, 3].map((place) => (
      <div key={place} className="twb-plan">
        <Skeleton />
      </div>
    ))}
  </div>
);

export function PricingPlans({ signUpUrl, ...root }: PricingPlansProps) {
  return (
    <Root {...root}>
      <Plans signUpUrl={signUpUrl} notices />
    </Root>
  );
}

/** `notices` is for where no plan card beside it tells of a debt, a pending change or a failure to load. */
export function Plans({ signUpUrl, notices }: Pick<PricingPlansProps, "signUpUrl"> & { notices: boolean }) {
  const enabled = useBilling().session.hasToken;
  const [plans, standing, options] = [usePlans(), useSubscription({ enabled }), usePlanOptions({ enabled })];
  const [move, setMove] = useState<Move | null>(null);
  const visitor = useLastError(standing)?.code === "signed_out" || !enabled;
  const subscription = visitor ? undefined : standing.data;

  return (
    <>
      {notices && subscription && <SubscriptionNotices subscription={subscription} />}
      {notices && !visitor && !plans.isError && <LoadError query={standing} what="your plan" />}
      {subscription && !standing.isError && <LoadError query={options} what="your options" />}
      <Loaded query={plans} what="the plans" placeholder={PLACEHOLDER}>
        {(list) =>
          list.length === 0 ? (
            <Empty>No plans are on sale at the moment.</Empty>
          ) : (
            <ul className="twb-plans" aria-label="Plans">
              {list.map((plan) => (
                <PlanCard key={plan.planCode} plan={plan} subscription={subscription}>
                  {subscription && (
                    <PlanButtons
                      plan={plan}
                      subscription={subscription}
                      options={options.data ?? []}
                      onMove={setMove}
                    />
                  )}
                  {visitor && signUpUrl && (
                    <LinkButton href={signUpUrl(plan)} variant={plan.trialDays ? "primary" : "secondary"}>
                      {plan.trialDays ? `Try ${plan.displayName} free` : `Choose ${plan.displayName}`}
                    </LinkButton>
                  )}
                </PlanCard>
              ))}
            </ul>
          )
        }
      </Loaded>
      {move && subscription && (
        <ConfirmMove move={move} subscription={subscription} onClose={() => setMove(null)} />
      )}
    </>
  );
}

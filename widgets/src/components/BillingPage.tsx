import { useSubscription, useUpcoming } from "../queries.js";
import { BillingContact } from "./BillingContact.js";
import { Invoices, UpcomingCharges } from "./Charges.js";
import { CurrentPlan } from "./CurrentPlanCard.js";
import { useLastError } from "./feedback.js";
import { Plans } from "./PricingPlans.js";
import { Card, Root, type WidgetProps } from "./Root.js";
import { SpendCap } from "./SpendCap.js";
import { TenantUsage } from "./TenantUsage.js";
import { Usage } from "./UsageMeter.js";

export function BillingPage(props: WidgetProps) {
  return (
    <Root {...props}>
      <Sections />
    </Root>
  );
}

function Sections() {
  const standing = useSubscription();
  const subscription = standing.data;
  const parentPays = useLastError(useUpcoming())?.code === "has_parent";
  // One error says it; the same in every card would only be noise.
  const unavailable = useLastError(standing) !== null && !subscription;
  return (
    <>
      <CurrentPlan />
      {!unavailable && <Usage />}
      {subscription && (
        <>
          {!parentPays && <TenantUsage />}
          <div className="twb-pair">
            <UpcomingCharges />
            {!parentPays && <SpendCap subscription={subscription} />}
            {subscription.actions.includes("view_invoices") && <Invoices />}
            <BillingContact />
          </div>
          {!parentPays && (
            <Card title="Plans">
              <Plans notices={false} />
            </Card>
          )}
        </>
      )}
    </>
  );
}

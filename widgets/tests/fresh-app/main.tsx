import "@twbilling/widgets/styles.css";
import {
  BillingPage,
  BillingProvider,
  CurrentPlanCard,
  PricingPlans,
  UsageMeter,
  useSubscription,
} from "@twbilling/widgets";
import { createRoot } from "react-dom/client";

function Status() {
  const { data } = useSubscription();
  // @ts-expect-error: the types must be the API's, and not `any`
  return <p>{data?.status === "NO_SUCH_STATUS"}</p>;
}

createRoot(document.getElementById("root") as HTMLElement).render(
  <BillingProvider baseUrl="" getToken={async () => "token"}>
    <Status />
    <PricingPlans signUpUrl={(plan) => `/join?plan=${plan.planCode}`} />
    <CurrentPlanCard />
    <UsageMeter eventType="credential.issued" />
    <BillingPage />
  </BillingProvider>,
);

import { BillingPage, BillingProvider, PricingPlans } from "@twbilling/widgets";
import { useState } from "react";
import { mintToken, type Organization } from "./backend.js";
import { Issuer } from "./Issuer.js";

const VISITOR = "visitor";

export function App({ organizations }: { organizations: Organization[] }) {
  const [chosen, setChosen] = useState(() => new URLSearchParams(location.search).get("as"));
  const organization =
    chosen === VISITOR ? undefined : (organizations.find(({ id }) => id === chosen) ?? organizations[0]);

  function choose(id: string) {
    history.replaceState(null, "", `?as=${id}`);
    setChosen(id);
  }

  return (
    <BillingProvider
      baseUrl=""
      organizationId={organization?.id}
      getToken={organization && (() => mintToken(organization.id))}
    >
      <header>
        <p className="brand">
          twbilling <span>demo</span>
        </p>
        <label>
          Viewing as
          <select value={organization?.id ?? VISITOR} onChange={(event) => choose(event.target.value)}>
            {organizations.map(({ id, name, situation }) => (
              <option key={id} value={id}>{`${name} (${situation})`}</option>
            ))}
            <option value={VISITOR}>A visitor (signed out)</option>
          </select>
        </label>
      </header>
      <main>
        {organization ? (
          <>
            <div className="title">
              <h1>Billing</h1>
              <Issuer key={organization.id} organizationId={organization.id} />
            </div>
            <BillingPage />
          </>
        ) : (
          <>
            <h1>Pricing</h1>
            <PricingPlans signUpUrl={() => `?as=${organizations.at(-1)?.id}`} />
          </>
        )}
      </main>
    </BillingProvider>
  );
}

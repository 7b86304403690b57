import { BillingPage, BillingProvider, PricingPlans } from "@twbilling/widgets";
import { createElement as h, version } from "react";
import { renderToString } from "react-dom/server";

console.log(version, renderToString(h(BillingProvider, { baseUrl: "" }, h(BillingPage), h(PricingPlans))));

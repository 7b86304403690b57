"use client";

export type { GetToken } from "./api/client.js";
export { BillingError } from "./api/errors.js";
export type * from "./api/types.js";
export { type BillingActions, useBillingActions } from "./commands.js";
export { BillingPage } from "./components/BillingPage.js";
export { CurrentPlanCard, type CurrentPlanCardProps } from "./components/CurrentPlanCard.js";
export { PricingPlans, type PricingPlansProps } from "./components/PricingPlans.js";
export type { WidgetProps } from "./components/Root.js";
export { UsageMeter, type UsageMeterProps } from "./components/UsageMeter.js";
export type { Format } from "./format.js";
export { BillingProvider, type BillingProviderProps, type Theme, useFormat } from "./provider.js";
export {
  type PagedQuery,
  type Query,
  useCan,
  useChildUsage,
  useContact,
  useDailyUsage,
  useInvoices,
  usePlanOptions,
  usePlans,
  useRefresh,
  useSubscription,
  useUpcoming,
  useUsage,
} from "./queries.js";

import { useIsMutating, useMutation } from "@tanstack/react-query";
import { dataOf } from "./api/client.js";
import { BillingError } from "./api/errors.js";
import type { Contact, Subscription } from "./api/types.js";
import { download, leaveFor, safeUrl } from "./links.js";
import { useBilling } from "./provider.js";
import { keyOf, refreshDependents } from "./queries.js";

/**
 * Each command resolves to whether it went through, and never rejects: a failure is in `error`.
 * One runs at a time under a provider. Another that is given meanwhile is dropped, and resolves to false.
 */
export interface BillingActions {
  /** Give the `version` that the customer saw. It goes on to checkout if the provider asks for that. */
  changePlan(planCode: string, version?: number): Promise<boolean>;
  startTrial(planCode: string): Promise<boolean>;
  cancel(): Promise<boolean>;
  /** Drops the pending change. */
  resume(): Promise<boolean>;
  /** A decimal string, or null for no cap. */
  setSpendCap(amount: string | null): Promise<boolean>;
  updateContact(contact: Partial<Contact>): Promise<boolean>;
  /** Sends the browser to the provider's checkout. */
  checkout(planCode: string): Promise<boolean>;
  /** Sends the browser to the provider's page for payment details. */
  openPortal(): Promise<boolean>;
  /** Downloads the usage events as CSV. */
  exportUsage(): Promise<boolean>;
  /** Whether any command is under way. */
  busy: boolean;
  /** Why the last command given through this hook failed. */
  error: BillingError | null;
  clearError(): void;
}

export function useBillingActions(): BillingActions {
  const billing = useBilling();
  const { queries } = billing;
  const { api } = billing.session;
  const mutationKey = keyOf(billing, "command");
  const subscriptionKey = keyOf(billing, "subscription");
  const mutation = useMutation<void, BillingError, () => Promise<void>>(
    { mutationKey, mutationFn: (command) => command() },
    queries,
  );
  const busy = useIsMutating({ mutationKey }, queries) > 0;

  async function run(command: () => Promise<void>): Promise<boolean> {
    // Asked of the cache, since `busy` lags a render behind a second click.
    if (queries.isMutating({ mutationKey })) return false;
    return mutation.mutateAsync(command).then(
      () => true,
      () => false,
    );
  }

  async function change(reply: Promise<Subscription>): Promise<void> {
    try {
      const subscription = await reply;
      // A read that left before the change must not land after it.
      await queries.cancelQueries({ queryKey: subscriptionKey });
      queries.setQueryData(subscriptionKey, subscription);
    } catch (error) {
      // It was refused over something not shown yet, or it went through and the reply was lost.
      void queries.invalidateQueries({ queryKey: subscriptionKey });
      throw error;
    } finally {
      void refreshDependents(billing);
    }
  }

  async function visit(page: Promise<{ url: string }>): Promise<void> {
    const url = safeUrl((await page).url);
    if (!url) throw new BillingError("unexpected_reply", "The payment page's address is not a web address.");
    leaveFor(url);
  }

  const returnUrl = () => new URL(billing.returnUrl ?? "", window.location.href).href;
  const checkout = (planCode: string) =>
    visit(dataOf(api.POST("/billing/me/checkout", { body: { planCode, returnUrl: returnUrl() } })));

  async function changePlan(planCode: string, version: number | null): Promise<void> {
    try {
      await change(dataOf(api.POST("/billing/me/change-plan", { body: { planCode, version } })));
    } catch (error) {
      if (!(error instanceof BillingError) || error.code !== "checkout_required") throw error;
      await checkout(planCode);
    }
  }

  return {
    changePlan: (planCode, version) => run(() => changePlan(planCode, version ?? null)),
    startTrial: (planCode) =>
      run(() => change(dataOf(api.POST("/billing/me/subscribe", { body: { planCode, trial: true } })))),
    cancel: () => run(() => change(dataOf(api.POST("/billing/me/cancel")))),
    resume: () => run(() => change(dataOf(api.POST("/billing/me/resume")))),
    setSpendCap: (amount) =>
      run(() => change(dataOf(api.PUT("/billing/me/spend-cap", { body: { amount } })))),
    updateContact: (body) =>
      run(async () => {
        queries.setQueryData(
          keyOf(billing, "contact"),
          await dataOf(api.PUT("/billing/me/contact", { body })),
        );
      }),
    checkout: (planCode) => run(() => checkout(planCode)),
    openPortal: () =>
      run(() => visit(dataOf(api.POST("/billing/me/portal", { body: { returnUrl: returnUrl() } })))),
    exportUsage: () =>
      run(async () =>
        download(await dataOf(api.GET("/billing/me/usage/export", { parseAs: "blob" })), "usage.csv"),
      ),
    busy,
    error: mutation.error,
    clearError: mutation.reset,
  };
}

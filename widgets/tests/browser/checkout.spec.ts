import { expect } from "@playwright/test";
import { button, card, test } from "../support/fixtures.js";

// The stand-in names pages that it does not serve, so the browser is answered here and sends nothing.
test.beforeEach(({ page }) =>
  page.route(/\/(checkout|portal)\/\w+$/, (route) => route.fulfill({ body: "Stripe" })),
);

test("a first paid plan goes through checkout, and shows soon after the customer is back", async ({
  page,
  show,
  stripe,
  harness,
}) => {
  const org = await stripe.sidecar.organization();
  await show("PricingPlans", org);
  await button(page, "Upgrade to Pro").click();
  const asked = page.waitForRequest("**/billing/me/checkout");
  await button(page, "Continue to checkout").click();
  expect((await asked).postDataJSON()).toEqual({ planCode: "tw-pro", returnUrl: `${harness}/` });
  await page.waitForURL("**/checkout/*");
  const checkout = page.url();

  await show("BillingPage", org, { refreshSeconds: 0 });
  await expect(card(page, "Current plan")).toContainText("Free Active");
  await stripe.tell(`pay ${checkout}`);
  await expect(card(page, "Current plan")).toContainText("Pro Active");
  await expect(card(page, "Invoices")).toContainText("Paid");

  await button(page, "Manage payment").click();
  await page.waitForURL("**/portal/*");
});

test("a change that turns out to need checkout goes on to it", async ({ page, show, stripe }) => {
  // As on a page that was loaded while the organization still had a paid plan.
  await page.route("**/plan-options", async (route) => {
    const response = await route.fetch();
    await route.fulfill({ response, body: (await response.text()).replaceAll('"checkout"', '"upgrade"') });
  });
  await show("CurrentPlanCard", await stripe.sidecar.organization());
  await button(page, "Upgrade to Pro").click();
  const refusal = page.waitForResponse("**/change-plan");
  await button(page, "Confirm upgrade").click();
  expect((await refusal).status()).toBe(409);
  await page.waitForURL("**/checkout/*");
  await page.unrouteAll({ behavior: "ignoreErrors" });
});

test("a debt leads to the portal, if its address is a web address", async ({ page, show, stripe }) => {
  const org = await stripe.sidecar.organization();
  // The debt is written into the reply: one recorded by hand is cleared, as Stripe has no such invoice.
  await page.route("**/billing/me/subscription", async (route) => {
    const response = await route.fetch();
    await route.fulfill({ response, json: { ...(await response.json()), status: "PAST_DUE" } });
  });
  await page.route("**/billing/me/portal", (route) => route.fulfill({ json: { url: "javascript:void 0" } }), {
    times: 1,
  });
  await show("CurrentPlanCard", org, { refreshSeconds: 0 });
  await button(page, "Update payment method").click();
  await expect(page.getByRole("alert")).toContainText("not a web address");
  await button(page, "Update payment method").click();
  await page.waitForURL("**/portal/*");
});

// The sidecar here is on the local provider, and its replies are rewritten to those of one with hosted pages.
import { expect, type Page } from "@playwright/test";
import type { PlanOption, Subscription } from "@twbilling/widgets";
import { button, card, test } from "../support/fixtures.js";

async function rewrite<Reply>(page: Page, route: string, change: (reply: Reply) => void) {
  await page.route(`**/billing/me/${route}`, async (intercepted) => {
    const response = await intercepted.fetch();
    const json = await response.json();
    change(json);
    await intercepted.fulfill({ response, json });
  });
}

/** Gives the bodies that the route is sent. */
async function hostedPage(page: Page, route: "checkout" | "portal", url: string) {
  const bodies: unknown[] = [];
  await page.route(`**/billing/me/${route}`, (intercepted) => {
    bodies.push(intercepted.request().postDataJSON());
    return intercepted.fulfill({ json: { url } });
  });
  return bodies;
}

test.afterEach(({ page }) => page.unrouteAll({ behavior: "ignoreErrors" }));

test("a first paid plan goes through checkout, and shows soon after the customer is back", async ({
  page,
  show,
  sidecar,
  harness,
}) => {
  const org = await sidecar.organization();
  await rewrite<{ options: PlanOption[] }>(page, "plan-options", ({ options }) => {
    for (const option of options) option.action &&= "checkout";
  });
  const bodies = await hostedPage(page, "checkout", `${harness}/?paying`);
  await show("PricingPlans", org);
  await button(page, "Upgrade to Pro").click();
  await button(page, "Continue to checkout").click();
  await page.waitForURL("**/?paying");
  expect(bodies).toEqual([{ planCode: "tw-pro", returnUrl: `${harness}/` }]);

  await show("CurrentPlanCard", org, { refreshSeconds: 0 });
  await expect(card(page, "Current plan")).toContainText("Free Active");
  await org.setPlan("tw-pro");
  await expect(card(page, "Current plan")).toContainText("Pro Active");
});

test("a change that turns out to need checkout goes on to it", async ({ page, show, sidecar, harness }) => {
  const json = { code: "checkout_required", detail: "Pro is bought through checkout." };
  await page.route("**/change-plan", (route) => route.fulfill({ status: 409, json }));
  const bodies = await hostedPage(page, "checkout", `${harness}/?paying`);
  await show("CurrentPlanCard", await sidecar.organization(), { returnUrl: "/thanks" });
  await button(page, "Upgrade to Pro").click();
  await button(page, "Confirm upgrade").click();
  await page.waitForURL("**/?paying");
  expect(bodies).toEqual([{ planCode: "tw-pro", returnUrl: `${harness}/thanks` }]);
});

test("a debt leads to the portal, if its address is a web address", async ({
  page,
  show,
  sidecar,
  harness,
}) => {
  const org = await sidecar.organization({ plan: "tw-pro" });
  await org.failPayment();
  await rewrite<Subscription>(page, "subscription", ({ actions }) => actions.push("portal"));
  await hostedPage(page, "portal", "javascript:void 0");
  await show("CurrentPlanCard", org);
  await button(page, "Update payment method").click();
  await expect(page.getByRole("alert")).toContainText("not a web address");

  const bodies = await hostedPage(page, "portal", `${harness}/?portal`);
  await button(page, "Update payment method").click();
  await page.waitForURL("**/?portal");
  expect(bodies).toEqual([{ returnUrl: `${harness}/` }]);
});

import { expect } from "@playwright/test";
import { button, card, planCard, quotaRow, test } from "../support/fixtures.js";
import { EVERY_PERMISSION, type Organization } from "../support/sidecar.js";

async function untilExpired(org: Organization, token: string) {
  const headers = { Authorization: `Bearer ${token}` };
  await expect
    .poll(async () => (await fetch(`${org.sidecar.url}/billing/me/usage`, { headers })).status)
    .toBe(401);
}

test("requests that meet an expired token share one renewal", async ({ page, show, sidecar }) => {
  const org = await sidecar.organization();
  const expired = await org.token(EVERY_PERMISSION, 1);
  await untilExpired(org, expired);
  const asked: boolean[] = [];
  await show("BillingPage", org, {
    getToken: ({ refresh }) => {
      asked.push(refresh);
      return refresh ? org.token() : expired;
    },
  });
  await expect(quotaRow(page, "credentials")).toContainText("0 / 500");
  await expect(card(page, "Invoices")).toContainText("No invoices yet.");
  expect(asked).toEqual([false, true]);
});

test("a write that meets an expired token is sent again whole", async ({ page, show, sidecar }) => {
  const org = await sidecar.organization();
  let token = "";
  const getToken = async () => {
    token = await org.token(EVERY_PERMISSION, 3);
    return token;
  };
  await show("BillingPage", org, { getToken, refreshSeconds: 0 });
  await page.getByLabel("Cap in USD").fill("25");
  await expect(planCard(page, "Pro")).toBeVisible();
  await untilExpired(org, token);
  await button(page, "Set cap").click();
  await expect(card(page, "Spend cap")).toContainText("Capped at $25.00");
});

test("a token that stays bad ends in a request to sign in, not in a loop", async ({
  page,
  show,
  sidecar,
}) => {
  let asked = 0;
  await show("CurrentPlanCard", await sidecar.organization(), { getToken: () => `bad-${++asked}` });
  await expect(page.getByRole("alert")).toContainText("Your session has ended. Sign in again.");
  expect(asked).toBe(2);
});

test("with no token to give, the plans show as for a visitor", async ({ page, show, sidecar }) => {
  const org = await sidecar.organization();
  await show("PricingPlans", org, { getToken: () => null });
  await expect(planCard(page, "Pro")).toContainText("14-day free trial");
  await expect(page.getByRole("alert").or(page.getByRole("button"))).toHaveCount(0);
  await show("UsageMeter", org, { getToken: () => null });
  await expect(card(page, "Usage")).toContainText("Sign in to see your billing.");
});

test("a viewer is offered nothing that actions leaves out", async ({ page, show, sidecar }) => {
  const org = await sidecar.organization({ plan: "tw-pro" });
  await org.elsewhere("POST", "cancel");
  const optionsRead = page.waitForResponse("**/plan-options");
  await show("BillingPage", org, { getToken: () => org.token(["billing.view"]) });
  await optionsRead;
  await expect(card(page, "Current plan")).toContainText("Your subscription ends on");
  await expect(planCard(page, "Pro")).toContainText("Current plan");
  await expect(card(page, "Billing contact")).toContainText("No name given");
  await expect(page.locator("button, a, input").or(card(page, "Invoices"))).toHaveCount(0);
});

test("switching organization drops the token, the data and an open dialog", async ({
  page,
  show,
  sidecar,
}) => {
  const [first, second] = [await sidecar.organization({ plan: "tw-pro" }), await sidecar.organization()];
  await show("CurrentPlanCard", first);
  await button(page, "Cancel plan").click();
  let release = () => {};
  const held = new Promise<void>((resolve) => {
    release = resolve;
  });
  await show("CurrentPlanCard", second, { getToken: () => held.then(() => second.token()) });
  await expect(card(page, "Current plan")).toHaveText("Current planLoading your plan");
  release();
  await expect(card(page, "Current plan")).toContainText("Free Active");
  await expect(page.getByRole("dialog")).toHaveCount(0);
});

test("an outage shows an error to retry, and later keeps what was loaded in view", async ({
  page,
  show,
  sidecar,
}) => {
  const org = await sidecar.organization();
  await page.route("**/billing/me/usage", (route) =>
    route.fulfill({ status: 502, body: "<html>Bad Gateway</html>" }),
  );
  await show("UsageMeter", org, { refreshSeconds: 0 });
  await expect(page.getByRole("alert")).toContainText(
    "Could not load your usageThe billing service gave an unexpected reply (502).",
  );
  await page.unrouteAll();
  await button(page, "Try again").click();
  await expect(quotaRow(page, "credentials")).toContainText("0 / 500");

  await page.route("**/billing/me/usage", (route) => route.abort());
  await show("UsageMeter", org, { refreshSeconds: 1 });
  await expect(card(page, "Usage")).toContainText(
    "Could not update your usageThe billing service could not be reached.",
  );
  await expect(quotaRow(page, "credentials")).toContainText("0 / 500");
});

test("an upgrade whose reply is lost shows as done", async ({ page, show, sidecar }) => {
  await page.route("**/change-plan", (route) => route.fetch().then(() => route.abort()));
  await show("CurrentPlanCard", await sidecar.organization(), { refreshSeconds: 0 });
  await button(page, "Upgrade to Pro").click();
  await button(page, "Confirm upgrade").click();
  await button(page, "Close").click();
  await expect(card(page, "Current plan")).toContainText("Pro Active");
});

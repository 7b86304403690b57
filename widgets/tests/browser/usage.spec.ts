import { readFileSync } from "node:fs";
import { expect } from "@playwright/test";
import { button, card, dateOf, planCard, quotaRow, test, writesOf } from "../support/fixtures.js";

test("overage, holds and unlimited quotas each read as what they are", async ({ page, show, sidecar }) => {
  const org = await sidecar.organization({ plan: "tw-pro" });
  await org.consume(51_250);
  await org.consume(1_234, "blockchain.tx");
  await org.consume(40, "did.created", "reserve");
  await show("UsageMeter", org);
  await expect(quotaRow(page, "credentials")).toContainText(
    "51,250 / 50,000 credentialsOverage1,250 over, at $0.002 each",
  );
  await expect(page.getByRole("meter", { name: "Credentials" })).toHaveAttribute(
    "aria-valuetext",
    "51,250 of 50,000, overage",
  );
  await expect(quotaRow(page, "on-chain")).toContainText("$12.34 on-chain costsUnlimitedBilled at cost");
  await expect(quotaRow(page, "DIDs")).toContainText("4,960 left, 40 on hold");
  await expect(quotaRow(page, "wallet seats")).not.toContainText("Resets");

  await show("UsageMeter", org, { props: { eventType: "did.created", chart: false } });
  await expect(page.getByRole("listitem")).toHaveCount(1);
  await expect(page.getByText("by day")).toHaveCount(0);
});

test("the chart has a column for each day, and the same figures as a table", async ({
  page,
  show,
  sidecar,
}) => {
  await sidecar.advance(1);
  const org = await sidecar.organization();
  await org.consume(30);
  await sidecar.advance(2);
  await org.consume(60);
  await show("UsageMeter", org);
  const chart = page.getByRole("img", { name: /credentials by day. The peak was 60 on/ });
  await expect(chart.locator("span[style]")).toHaveCount(2);
  const [half, full] = await chart
    .locator("span[style]")
    .evaluateAll((bars) => bars.map((bar) => bar.clientHeight));
  expect((half ?? 0) / (full ?? 0)).toBeCloseTo(0.5, 1);
  await page.getByText("Show as a table").click();
  await expect(page.getByRole("cell")).toHaveText(["30", "0", "60"]);
  await page.getByLabel("Meter to chart").selectOption("DIDs");
  await expect(card(page, "Usage")).toContainText("Nothing has been used in this period yet.");
});

test("a spend cap is checked, set, reached and removed", async ({ page, show, sidecar }) => {
  const org = await sidecar.organization({ plan: "tw-pro" });
  await org.consume(55_000);
  const writes = writesOf(page);
  await show("BillingPage", org);
  await page.getByLabel("Cap in USD").fill("1,000");
  await button(page, "Set cap").click();
  await expect(page.getByLabel("Cap in USD")).toHaveAccessibleDescription(/no thousands separator/);
  expect(writes).toEqual([]);

  await page.getByLabel("Cap in USD").fill("10");
  await page.keyboard.press("Enter");
  await expect(card(page, "Spend cap")).toContainText(
    "Capped at $10.00 a period. Usage has cost $10.00 so far.",
  );
  await expect(quotaRow(page, "credentials")).toContainText("BlockedSpend cap reached");
  await button(page, "Remove cap").click();
  await expect(quotaRow(page, "credentials")).toContainText("Overage");
  expect((await org.subscription()).spendCap).toBeNull();
});

test("numbers, money and dates follow the locale and the time zone", async ({ page, show, sidecar }) => {
  const org = await sidecar.organization({ plan: "tw-pro" });
  await org.consume(12_345.5);
  const timeZone = "Pacific/Kiritimati";
  await show("BillingPage", org, { locale: "de-DE", timeZone });
  const end = new Date((await org.subscription()).currentPeriodEnd);
  const renewal = end.toLocaleDateString("de-DE", {
    year: "numeric",
    month: "short",
    day: "numeric",
    timeZone,
  });
  await expect(card(page, "Current plan")).toContainText(`99,00 $ / month · Renews on ${renewal}`);
  await expect(quotaRow(page, "credentials")).toContainText("12.345,5 / 50.000");
  await page.getByLabel("Cap in USD").fill("12,50");
  await button(page, "Set cap").click();
  await expect.poll(async () => (await org.subscription()).spendCap).toBe("12.50");
});

test("an unpaid invoice goes from past due to suspended to terminated", async ({ page, show, sidecar }) => {
  const org = await sidecar.organization({ plan: "tw-pro" });
  await org.failPayment();
  await show("BillingPage", org, { refreshSeconds: 1 });
  const current = card(page, "Current plan");
  await expect(current).toContainText(
    `Pay it before ${dateOf((await org.subscription()).suspendsAt)} to avoid suspension.`,
  );
  await expect(page.getByRole("button", { name: /Upgrade/ })).toHaveCount(0);
  await sidecar.advance(9);
  await expect(current).toContainText("Your account is suspended");
  await expect(quotaRow(page, "credentials")).toContainText("BlockedAccount suspended");
  await sidecar.advance(30);
  await expect(current).toContainText("Your subscription was ended for non-payment");
});

test("invoices come a page at a time, and open to their lines", async ({ page, show, sidecar }) => {
  const org = await sidecar.organization({ plan: "tw-pro" });
  await org.consume(60_000);
  await sidecar.advance(13 * 31);
  await show("BillingPage", org);
  const invoices = card(page, "Invoices").getByRole("listitem");
  await expect(invoices).toHaveCount(12);
  await button(page, "Show older invoices").click();
  await expect(invoices).toHaveCount(13);
  await invoices.last().locator("summary").click();
  await expect(invoices.last().getByRole("cell")).toHaveText(["$99.00", "$20.00", "$119.00"]);
  await expect(invoices.last()).toContainText("Credentials over the limit 10,000 at $0.002 each");
});

test("usage downloads as CSV, and the contact is edited", async ({ page, show, sidecar }) => {
  const org = await sidecar.organization({ name: "Acme" });
  await org.consume(7);
  await show("BillingPage", org);
  const download = page.waitForEvent("download");
  await button(page, "Export CSV").click();
  expect(readFileSync(await (await download).path(), "utf8")).toContain(`${org.id},credential.issued,7,`);

  await button(page, "Edit billing contact").click();
  await page.getByLabel("Email").fill("accounts@acme.example");
  await button(page, "Save").click();
  await expect(card(page, "Billing contact")).toContainText("Acmeaccounts@acme.example");
});

test("a parent sees its tenants' usage, and a tenant sees no charges or plans", async ({
  page,
  show,
  sidecar,
}) => {
  const parent = await sidecar.organization({ plan: "tw-pro" });
  const child = await sidecar.organization({ parentId: parent.id, name: "North branch" });
  await child.consume(1_500);
  await show("BillingPage", parent);
  await expect(card(page, "Usage by tenant").getByRole("row", { name: "North branch" })).toContainText(
    "1,500",
  );
  await show("BillingPage", child, { refreshSeconds: 1 });
  await expect(card(page, "Upcoming charges")).toContainText("The parent organization manages");

  // It holds while the refused request is out again, too.
  await new Promise((intercepted) => page.route("**/upcoming", intercepted));
  await expect(card(page, "Upcoming charges")).toContainText("The parent organization manages");
  await expect(card(page, "Plans").or(card(page, "Spend cap")).or(page.getByRole("alert"))).toHaveCount(0);
});

test("the theme follows the system unless it is set, and a variable on an ancestor wins", async ({
  page,
  show,
  sidecar,
}) => {
  await page.emulateMedia({ colorScheme: "dark" });
  await show("PricingPlans", sidecar);
  await expect(planCard(page, "Pro")).toHaveCSS("background-color", "rgb(23, 26, 34)");
  await show("PricingPlans", sidecar, { theme: "light" });
  await expect(planCard(page, "Pro")).toHaveCSS("background-color", "rgb(255, 255, 255)");
  await page.addStyleTag({ content: ":root { --twb-surface: rgb(1, 2, 3) }" });
  await expect(planCard(page, "Pro")).toHaveCSS("background-color", "rgb(1, 2, 3)");
});

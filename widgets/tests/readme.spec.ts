import { expect } from "@playwright/test";
import { card, test } from "./support/fixtures.js";

test.use({ deviceScaleFactor: 1.5 });

test("the README's picture is taken", async ({ page, example }) => {
  await page.goto(`${example.url}/?as=acme`);
  await expect(page.getByRole("img", { name: /by day/ })).toBeVisible();
  await expect(card(page, "Current plan")).toContainText("Upgrade to Pro");
  const { y = 0, height = 0 } = (await card(page, "Usage").boundingBox()) ?? {};
  const clip = { x: 0, y: 0, width: 1100, height: y + height + 19 };
  const picture = await page.screenshot({ path: "../docs/images/billing-page.png", fullPage: true, clip });
  expect(picture.length).toBeLessThan(300_000);
});

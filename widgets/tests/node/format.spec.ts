import { expect, test } from "@playwright/test";
import { createFormat } from "../../src/format.js";
import { safeUrl } from "../../src/links.js";

const english = createFormat("en-US", "America/Los_Angeles");

test("money keeps every digit, also past what a float holds", () => {
  expect(english.money("999999999999999.99", "USD")).toBe("$999,999,999,999,999.99");
  expect(english.money("0.000000001", "USD")).toBe("$0.000000001");
  expect(english.money("1200", "JPY")).toBe("¥1,200");
  expect([english.price("99.00", "USD"), english.price("99.50", "USD")]).toEqual(["$99", "$99.50"]);
});

test("a quantity of cents reads as money, without a division", () => {
  const amounts = [0, 7, 1.1, 123_456_789].map((cents) => english.quantity(cents, "usd-cents"));
  expect(amounts).toEqual(["$0.00", "$0.07", "$0.011", "$1,234,567.89"]);
});

test("an instant moves with the time zone, and a calendar day does not", () => {
  expect(english.date("2027-02-01T03:00:00Z")).toBe("Jan\u00a031,\u00a02027");
  expect(english.day("2027-02-01")).toBe("Feb 1");
});

test("a typed amount is read only where it can mean one thing", () => {
  const cases = [
    ["en-US", "USD", " 50 ", "50"],
    ["en-US", "USD", "0", "0"],
    ["en-US", "USD", "12.5", "12.5"],
    ["de-DE", "EUR", "12,50", "12.50"],
    ["de-DE", "EUR", "12.50", "12.50"],
    ["en-US", "KWD", "1.250", "1.250"],
    ["en-US", "KWD", "1,250", null],
    ["en-US", "USD", "1,000", null],
    ["de-DE", "EUR", "1.000", null],
    ["en-US", "JPY", "10.5", null],
    ["en-US", "USD", "-5", null],
    ["en-US", "USD", "1e3", null],
    ["en-US", "USD", "", null],
  ] as const;
  for (const [locale, currency, typed, amount] of cases) {
    expect(createFormat(locale).readAmount(typed, currency), `${typed} in ${locale}`).toBe(amount);
  }
});

test("only web, mail and phone addresses become links", () => {
  const urls = [
    "https://pay.example/1",
    "mailto:a@example.com",
    "javascript:void 0",
    " javascript:void 0",
    "data:,x",
    null,
  ];
  expect(urls.filter(safeUrl)).toEqual(urls.slice(0, 2));
});

/** Numbers and dates in one locale. Money stays a decimal string, which Intl reads exactly. */
export interface Format {
  number(value: number): string;
  /** With the currency's usual decimals, and more where a unit price has them. */
  money(amount: string, currency: string): string;
  /** As `money`, but a whole amount has no decimals. */
  price(amount: string, currency: string): string;
  /** A meter's quantity. One counted in `usd-cents` or the like reads as money. */
  quantity(value: number, unit: string): string;
  /** With spaces at which a line does not break. */
  date(instant: string): string;
  dateRange(from: string, to: string): string;
  time(instant: string): string;
  /** A calendar day such as 2027-01-31, which no time zone moves. */
  day(date: string): string;
  /** An amount as the user would type it. */
  editable(amount: string): string;
  /** The decimal string for what the user typed, or null if that is not plainly an amount. */
  readAmount(text: string, currency: string): string | null;
}

const MOST_DECIMALS = 9;

/** The currency whose hundredths a unit such as `usd-cents` counts. */
export function centsCurrency(unit: string): string | undefined {
  return /^([a-z]{3})-cents$/.exec(unit)?.[1]?.toUpperCase();
}

export const isZero = (amount: string): boolean => !/[1-9]/.test(amount);

export function createFormat(locale?: string, timeZone?: string): Format {
  const numbers = new Intl.NumberFormat(locale, { maximumFractionDigits: MOST_DECIMALS });
  const dates = new Intl.DateTimeFormat(locale, {
    year: "numeric",
    month: "short",
    day: "numeric",
    timeZone,
  });
  const times = new Intl.DateTimeFormat(locale, { timeStyle: "short", timeZone });
  const days = new Intl.DateTimeFormat(locale, { month: "short", day: "numeric", timeZone: "UTC" });
  const point =
    new Intl.NumberFormat(locale, { numberingSystem: "latn" })
      .formatToParts(0.5)
      .find((part) => part.type === "decimal")?.value ?? ".";

  const money = (amount: string, currency: string, more?: Intl.NumberFormatOptions) =>
    new Intl.NumberFormat(locale, {
      style: "currency",
      currency,
      maximumFractionDigits: MOST_DECIMALS + 2,
      ...more,
    }).format(amount as Intl.StringNumericLiteral);

  return {
    number: (value) => numbers.format(value),
    money: (amount, currency) => money(amount, currency),
    price: (amount, currency) => money(amount, currency, { trailingZeroDisplay: "stripIfInteger" }),
    quantity(value, unit) {
      const currency = centsCurrency(unit);
      if (!currency) return numbers.format(value);
      const [digits, exponent] = value.toExponential().split("e");
      return money(`${digits}e${Number(exponent) - 2}`, currency);
    },
    date: (instant) => dates.format(new Date(instant)).replaceAll(" ", "\u00a0"),
    dateRange: (from, to) => dates.formatRange(new Date(from), new Date(to)),
    time: (instant) => times.format(new Date(instant)),
    day: (date) => days.format(new Date(`${date}T00:00:00Z`)),
    editable: (amount) => amount.replace(".", point),
    readAmount(text, currency) {
      // No grouping marks: "1,000" and "1.000" are a thousand in one country and one in the next.
      const [, whole, mark, fraction = ""] = /^(\d{1,15})(?:([.,])(\d+))?$/.exec(text.trim()) ?? [];
      const { maximumFractionDigits = 2 } = new Intl.NumberFormat("en", {
        style: "currency",
        currency,
      }).resolvedOptions();
      const ambiguous = fraction.length === 3 && mark !== point;
      if (!whole || ambiguous || fraction.length > maximumFractionDigits) return null;
      return fraction ? `${whole}.${fraction}` : whole;
    },
  };
}

import { useState } from "react";
import type { DailySeries } from "../api/types.js";
import { useFormat } from "../provider.js";
import { capitalized } from "../wording.js";
import { Icon } from "./feedback.js";

const DAY_MS = 86_400_000;
const MOST_DAYS_AHEAD = 62;

/** The least round number at or above `peak` whose half is round too. */
function axisTop(peak: number): number {
  if (peak <= 10 && Number.isInteger(peak)) return peak + (peak % 2);
  const scale = 10 ** Math.floor(Math.log10(peak));
  return scale * ([1, 2, 3, 4, 6, 8].find((step) => step * scale >= peak) ?? 10);
}

/** The period's days that are still to come, so that the chart shows how far along it is. */
function daysAhead(today: string, periodEnd: string | undefined): string[] {
  const start = Date.parse(today);
  const count = periodEnd ? Math.ceil((Date.parse(periodEnd) - start) / DAY_MS) - 1 : 0;
  return Array.from({ length: Math.min(count, MOST_DAYS_AHEAD) }, (_, index) =>
    new Date(start + (index + 1) * DAY_MS).toISOString().slice(0, 10),
  );
}

export function DailyChart({ series, periodEnd }: { series: DailySeries; periodEnd: string | undefined }) {
  const format = useFormat();
  const [pointedAt, pointAt] = useState<string>();
  const { points, label } = series;
  const today = points.at(-1);
  if (!today) return null;

  const amount = (value: number) => format.quantity(value, series.unit);
  const peak = points.reduce((most, point) => (point.quantity > most.quantity ? point : most));
  const top = axisTop(peak.quantity);
  const ahead = daysAhead(today.date, periodEnd);
  const days = [...points.map((point) => point.date), ...ahead];
  const ticks = new Set([0, Math.floor((days.length - 1) / 2), days.length - 1]);
  const pointed = points.find((point) => point.date === pointedAt);
  const shown = pointed ?? peak;

  return (
    <div className="twb-chart">
      <div
        className="twb-plot"
        role="img"
        aria-label={`Chart of ${label} by day. The peak was ${amount(peak.quantity)} on ${format.day(peak.date)}.`}
      >
        <div className="twb-y-axis">
          <span>{amount(top)}</span>
          <span>{amount(top / 2)}</span>
          <span>{amount(0)}</span>
        </div>
        <div
          className="twb-columns"
          onPointerLeave={(event) => event.pointerType === "mouse" && pointAt(undefined)}
        >
          {points.map(({ date, quantity }) => (
            <div
              key={date}
              data-pointed={date === pointedAt || undefined}
              onPointerEnter={() => pointAt(date)}
            >
              {quantity > 0 && <span style={{ height: `${(100 * quantity) / top}%` }} />}
            </div>
          ))}
          {ahead.map((date) => (
            <div key={date} />
          ))}
        </div>
        <div className="twb-x-axis">
          {days.map((date, index) => ticks.has(index) && <span key={date}>{format.day(date)}</span>)}
        </div>
      </div>
      <p className="twb-readout" aria-hidden="true">
        {pointed ? "" : "Peak: "}
        <b>{amount(shown.quantity)}</b> on {format.day(shown.date)}
      </p>
      <details className="twb-details">
        <summary>
          <Icon name="chevron" />
          Show as a table
        </summary>
        <table className="twb-table">
          <thead>
            <tr>
              <th scope="col">Day (UTC)</th>
              <th scope="col">{capitalized(label)}</th>
            </tr>
          </thead>
          <tbody>
            {points.map(({ date, quantity }) => (
              <tr key={date}>
                <th scope="row">{format.day(date)}</th>
                <td>{amount(quantity)}</td>
              </tr>
            ))}
          </tbody>
        </table>
      </details>
    </div>
  );
}

import { useFormat } from "../provider.js";
import { useChildUsage, useUsage } from "../queries.js";
import { capitalized } from "../wording.js";
import { Button } from "./Button.js";
import { LoadError } from "./feedback.js";
import { Card } from "./Root.js";

/** Most organizations have no children, so there is no card until some are known. */
export function TenantUsage() {
  const [format, query, quotas] = [useFormat(), useChildUsage(), useUsage().data];
  if (!query.data?.length || !quotas) return null;
  return (
    <Card title="Usage by tenant">
      <LoadError query={query} what="the tenants" />
      {/* biome-ignore lint/a11y/noNoninteractiveTabindex: it scrolls, which a keyboard must be able to do */}
      <section className="twb-scroll" aria-label="Tenants" tabIndex={0}>
        <table className="twb-table">
          <thead>
            <tr>
              <th scope="col">Tenant</th>
              {quotas.map((quota) => (
                <th key={quota.eventType} scope="col">
                  {capitalized(quota.label)}
                </th>
              ))}
            </tr>
          </thead>
          <tbody>
            {query.data.map((child) => (
              <tr key={child.id}>
                <th scope="row">
                  {child.name ?? child.id} {child.removed && <small>Removed</small>}
                </th>
                {quotas.map((quota) => (
                  <td key={quota.eventType}>
                    {format.quantity(child.used[quota.eventType] ?? 0, quota.unit)}
                  </td>
                ))}
              </tr>
            ))}
          </tbody>
        </table>
      </section>
      {query.hasNextPage && (
        <Button busy={query.isFetchingNextPage} onClick={() => query.fetchNextPage()}>
          Show more tenants
        </Button>
      )}
    </Card>
  );
}

import { QueryClient } from "@tanstack/react-query";
import {
  createContext,
  type ReactNode,
  useContext,
  useEffect,
  useInsertionEffect,
  useMemo,
  useRef,
  useState,
} from "react";
import { type Api, createApi, type GetToken } from "./api/client.js";
import { BillingError } from "./api/errors.js";
import { createFormat, type Format } from "./format.js";

export type Theme = "auto" | "light" | "dark";

export interface BillingProviderProps {
  /** Where the sidecar is: what comes before `/billing`. An empty string means this origin. */
  baseUrl: string;
  /** Leave it out on a public page. */
  getToken?: GetToken | undefined;
  /** Sent as `X-Organization-Id`. When it changes, the token and all that was loaded are dropped. */
  organizationId?: string | undefined;
  /** The browser's by default. */
  locale?: string | undefined;
  /** The browser's by default. */
  timeZone?: string | undefined;
  /** `auto` follows the system. */
  theme?: Theme | undefined;
  /** Where the provider's checkout and portal lead back to; this page by default. */
  returnUrl?: string | undefined;
  /** How often the subscription and usage are read again while the page is in view; 0 for never. */
  refreshSeconds?: number | undefined;
  children?: ReactNode;
}

/** One caller at one sidecar. Its id leads every query key, so that nothing carries over to the next. */
export interface Session {
  id: number;
  api: Api;
  hasToken: boolean;
}

export interface Billing {
  session: Session;
  queries: QueryClient;
  format: Format;
  theme: Theme;
  returnUrl: string | undefined;
  refreshMs: number;
}

const MOST_RETRIES = 2;
const Context = createContext<Billing | null>(null);
let sessions = 0;

function createQueries(): QueryClient {
  return new QueryClient({
    defaultOptions: {
      queries: {
        staleTime: 5_000,
        networkMode: "always",
        refetchOnReconnect: true,
        retry: (failures, error) =>
          failures < MOST_RETRIES && error instanceof BillingError && error.transient,
        retryDelay: (failures) => 500 * 2 ** failures,
      },
      // A plan change asked for while offline must fail now, and not be sent some time later.
      mutations: { networkMode: "always" },
    },
  });
}

export function BillingProvider({
  baseUrl,
  getToken,
  organizationId,
  locale,
  timeZone,
  theme = "auto",
  returnUrl,
  refreshSeconds = 30,
  children,
}: BillingProviderProps) {
  // Handed to each hook rather than provided, which would hide the app's own QueryClient from `children`.
  const [queries] = useState(createQueries);
  useEffect(() => {
    queries.mount();
    return () => queries.unmount();
  }, [queries]);

  // An inline getToken is a new function on each render. This runs before any child's effect can fetch.
  const latest = useRef(getToken);
  useInsertionEffect(() => {
    latest.current = getToken;
  });

  const hasToken = getToken !== undefined;
  const session = useMemo(
    () => ({
      id: ++sessions,
      api: createApi(baseUrl, (options) => latest.current?.(options), organizationId),
      hasToken,
    }),
    [baseUrl, organizationId, hasToken],
  );
  const format = useMemo(() => createFormat(locale, timeZone), [locale, timeZone]);
  const billing = useMemo(
    () => ({ session, queries, format, theme, returnUrl, refreshMs: refreshSeconds * 1000 }),
    [session, queries, format, theme, returnUrl, refreshSeconds],
  );
  return <Context.Provider value={billing}>{children}</Context.Provider>;
}

export function useBilling(): Billing {
  const billing = useContext(Context);
  if (!billing) throw new Error("twbilling's components and hooks must be inside a <BillingProvider>.");
  return billing;
}

export function useFormat(): Format {
  return useBilling().format;
}

import { type ReactNode, useState } from "react";
import type { BillingError } from "../api/errors.js";
import { explain } from "../wording.js";
import { Button } from "./Button.js";

export type Tone = "neutral" | "info" | "good" | "warning" | "danger";

const ICONS = {
  check: "m4.5 10.5 3.5 3.5 7.5-8",
  info: "M10 9.5v4M10 6.5v.01M10 2.25a7.75 7.75 0 1 0 0 15.5 7.75 7.75 0 0 0 0-15.5Z",
  alert:
    "M10 8v3.25M10 14v.01M8.7 3.5 2.2 15a1.5 1.5 0 0 0 1.3 2.25h13A1.5 1.5 0 0 0 17.8 15L11.3 3.5a1.5 1.5 0 0 0-2.6 0Z",
  waiting: "M17.25 10A7.25 7.25 0 1 1 10 2.75",
  chevron: "m8 5.5 4.5 4.5L8 14.5",
};

export function Icon({ name }: { name: keyof typeof ICONS }) {
  return (
    <svg className="twb-icon" data-icon={name} viewBox="0 0 20 20" aria-hidden="true">
      <path d={ICONS[name]} />
    </svg>
  );
}

export function Badge({ tone, children }: { tone: Tone; children: ReactNode }) {
  return (
    <span className="twb-badge" data-tone={tone}>
      {children}
    </span>
  );
}

interface NoticeProps {
  tone: Tone;
  title: string;
  waiting?: boolean;
  /** Has a screen reader speak it at once. */
  urgent?: boolean;
  action?: ReactNode;
  children?: ReactNode;
}

export function Notice({ tone, title, waiting, urgent, action, children }: NoticeProps) {
  return (
    <div className="twb-notice" data-tone={tone} role={urgent ? "alert" : undefined}>
      <div className="twb-notice-text">
        <Icon name={waiting ? "waiting" : tone === "warning" || tone === "danger" ? "alert" : "info"} />
        <div>
          <strong>{title}</strong>
          <div>{children}</div>
        </div>
      </div>
      {action}
    </div>
  );
}

export function CommandError({ error }: { error: BillingError | null }) {
  return error && <Notice tone="danger" title={explain(error)} urgent />;
}

export function Empty({ children }: { children: ReactNode }) {
  return <p className="twb-empty">{children}</p>;
}

export function Skeleton() {
  return (
    <div className="twb-skeleton">
      <span />
      <span />
      <span />
    </div>
  );
}

interface Loadable<Data> {
  data: Data | undefined;
  error: BillingError | null;
  isFetching: boolean;
  refetch(): unknown;
}

/** A query with no data forgets its error while it tries again, and the page would flicker at every poll. */
export function useLastError({ error, isFetching }: Loadable<unknown>): BillingError | null {
  const [last, setLast] = useState(error);
  if (!isFetching && error !== last) setLast(error);
  return isFetching ? last : error;
}

export function LoadError({ query, what }: { query: Loadable<unknown>; what: string }) {
  const [error, data] = [useLastError(query), query.data];
  if (!error) return null;
  if (error.code === "signed_out" || error.code === "has_parent") return <Empty>{error.message}</Empty>;
  return (
    <Notice
      tone={data === undefined ? "danger" : "warning"}
      title={`Could not ${data === undefined ? "load" : "update"} ${what}`}
      urgent={data === undefined}
      action={
        <Button busy={query.isFetching} onClick={() => query.refetch()}>
          Try again
        </Button>
      }
    >
      {explain(error)}
    </Notice>
  );
}

interface LoadedProps<Data> {
  query: Loadable<Data>;
  /** Completes "Loading …" and "Could not load …". */
  what: string;
  placeholder?: ReactNode;
  children: (data: Data) => ReactNode;
}

/** What was loaded stays in view through a failed refresh, under a warning. */
export function Loaded<Data>({ query, what, placeholder = <Skeleton />, children }: LoadedProps<Data>) {
  const error = useLastError(query);
  return (
    <>
      <LoadError query={query} what={what} />
      {query.data !== undefined && children(query.data)}
      {query.data === undefined && !error && (
        <div role="status">
          <span className="twb-hidden">{`Loading ${what}`}</span>
          {placeholder}
        </div>
      )}
    </>
  );
}

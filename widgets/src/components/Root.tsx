import { createContext, type ReactNode, useContext, useId } from "react";
import { useBilling } from "../provider.js";

export interface WidgetProps {
  className?: string | undefined;
  /** The level of the topmost headings; 2 by default. */
  headingLevel?: 1 | 2 | 3 | 4 | 5 | undefined;
}

const Level = createContext(2);

/** The outer element of every widget. Its key drops open dialogs and drafts when the organization changes. */
export function Root({ className, headingLevel = 2, children }: WidgetProps & { children: ReactNode }) {
  const { session, theme } = useBilling();
  return (
    <div key={session.id} className={className ? `twb ${className}` : "twb"} data-theme={theme} tabIndex={-1}>
      <Level.Provider value={headingLevel}>{children}</Level.Provider>
    </div>
  );
}

export function Heading({
  id,
  className = "twb-title",
  children,
}: {
  id?: string;
  className?: string;
  children: ReactNode;
}) {
  const Tag = `h${Math.min(useContext(Level), 6)}` as "h2";
  return (
    <Tag id={id} className={className}>
      {children}
    </Tag>
  );
}

interface CardProps {
  title: string;
  /** Shown across from the title. */
  aside?: ReactNode;
  children: ReactNode;
}

export function Card({ title, aside, children }: CardProps) {
  const [id, level] = [useId(), useContext(Level)];
  return (
    <section className="twb-card" aria-labelledby={id} tabIndex={-1}>
      <div className="twb-card-head">
        <Heading id={id}>{title}</Heading>
        {aside}
      </div>
      <Level.Provider value={level + 1}>{children}</Level.Provider>
    </section>
  );
}

import { type MouseEvent, type ReactNode, useCallback, useRef } from "react";
import { safeUrl } from "../links.js";

type Variant = "primary" | "secondary" | "quiet" | "danger";

interface ButtonProps {
  variant?: Variant;
  /** It ignores clicks but stays focusable: a disabled button would lose the keyboard's place. */
  busy?: boolean;
  submit?: boolean;
  onClick?: () => void;
  children: ReactNode;
}

/** If the focus has been lost by the time React is done, it goes to the card or widget around `element`. */
export function keepFocusNear(element: Element): void {
  const around = element.closest<HTMLElement>(".twb-card, .twb");
  queueMicrotask(() => {
    if (document.activeElement === document.body) around?.focus({ preventScroll: true });
  });
}

export function Button({
  variant = "secondary",
  busy = false,
  submit = false,
  onClick,
  children,
}: ButtonProps) {
  const mounted = useRef<HTMLButtonElement | null>(null);
  const track = useCallback((button: HTMLButtonElement | null) => {
    if (!button && mounted.current && mounted.current === document.activeElement)
      keepFocusNear(mounted.current);
    mounted.current = button;
  }, []);

  function click(event: MouseEvent) {
    // The second half of a double click lands on whatever the first put there, such as a dialog's Confirm.
    if (busy || event.detail > 1) event.preventDefault();
    else onClick?.();
  }

  return (
    <button
      ref={track}
      type={submit ? "submit" : "button"}
      className="twb-button"
      data-variant={variant}
      aria-disabled={busy || undefined}
      onClick={click}
    >
      {children}
    </button>
  );
}

interface LinkButtonProps {
  href: string;
  variant?: Variant;
  children: ReactNode;
}

export function LinkButton({ href, variant = "secondary", children }: LinkButtonProps) {
  return (
    <a className="twb-button" data-variant={variant} href={href}>
      {children}
    </a>
  );
}

/** Nothing, where the catalog gives no address. */
export function ContactLink({ url, variant = "secondary" }: { url: string | null; variant?: Variant }) {
  const href = safeUrl(url);
  return href ? (
    <LinkButton href={href} variant={variant}>
      Contact us
    </LinkButton>
  ) : null;
}

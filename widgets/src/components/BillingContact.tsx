import { type SyntheticEvent, useState } from "react";
import type { Contact } from "../api/types.js";
import { useBillingActions } from "../commands.js";
import { useCan, useContact } from "../queries.js";
import { Button } from "./Button.js";
import { Dialog } from "./Dialog.js";
import { CommandError, Loaded } from "./feedback.js";
import { Card } from "./Root.js";

export function BillingContact() {
  const query = useContact();
  const [editing, setEditing] = useState(false);
  const edit = useCan("update_contact") && query.data && (
    <Button variant="quiet" onClick={() => setEditing(true)}>
      Edit<span className="twb-hidden"> billing contact</span>
    </Button>
  );
  return (
    <Card title="Billing contact" aside={edit}>
      <Loaded query={query} what="the contact">
        {(contact) => (
          <>
            <div>
              <p>{contact.name ?? "No name given"}</p>
              <p className="twb-muted">{contact.email ?? "No email address given"}</p>
            </div>
            {editing && <ContactDialog contact={contact} onClose={() => setEditing(false)} />}
          </>
        )}
      </Loaded>
    </Card>
  );
}

function ContactDialog({ contact, onClose }: { contact: Contact; onClose(): void }) {
  const actions = useBillingActions();

  async function submit(event: SyntheticEvent<HTMLFormElement>) {
    event.preventDefault();
    const form = new FormData(event.currentTarget);
    const field = (name: string) => String(form.get(name)).trim() || null;
    if (await actions.updateContact({ name: field("name"), email: field("email") })) onClose();
  }

  return (
    <Dialog title="Edit billing contact" busy={actions.busy} onClose={onClose}>
      <form className="twb-stack" onSubmit={submit}>
        <label className="twb-field">
          Name
          <input
            className="twb-input"
            name="name"
            autoComplete="organization"
            maxLength={255}
            defaultValue={contact.name ?? ""}
          />
        </label>
        <label className="twb-field">
          Email
          <input
            className="twb-input"
            name="email"
            type="email"
            autoComplete="email"
            maxLength={254}
            defaultValue={contact.email ?? ""}
          />
        </label>
        <CommandError error={actions.error} />
        <div className="twb-dialog-actions">
          <Button busy={actions.busy} onClick={onClose}>
            Go back
          </Button>
          <Button variant="primary" submit busy={actions.busy}>
            Save
          </Button>
        </div>
      </form>
    </Dialog>
  );
}

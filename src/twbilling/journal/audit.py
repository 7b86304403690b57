"""The append-only trail of who changed what, and why."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

from twbilling.db.tables import audit

INSERT_AUDIT = audit.insert()


@dataclass(frozen=True, slots=True)
class Actor:
    name: str
    reason: str | None = None

    def entry(
        self,
        action: str,
        at: datetime,
        payer_id: str | None = None,
        organization_id: str | None = None,
        /,
        **details: object,
    ) -> dict[str, Any]:
        """A row for INSERT_AUDIT."""
        return {
            "at": at,
            "actor": self.name,
            "action": action,
            "payer_id": payer_id,
            "organization_id": organization_id or payer_id,
            "reason": self.reason,
            "details": details,
        }


CLOCK = Actor("clock")
BACKEND = Actor("backend")

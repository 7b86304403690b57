"""Logs as JSON lines, and the request id that ties a request to the provider calls it causes."""

import json
import logging
import re
import secrets
from contextvars import ContextVar
from datetime import UTC, datetime

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)

_SAFE_ID = re.compile(r"[A-Za-z0-9._:/=+-]{1,128}")


def begin_request(given: str | None = None) -> str:
    """Use the caller's id for the rest of this task if it is safe in a header, else a new one."""
    id = given if given and _SAFE_ID.fullmatch(given) else secrets.token_hex(8)
    request_id.set(id)
    return id


def request_id_header() -> dict[str, str]:
    current = request_id.get()
    return {"X-Request-Id": current} if current else {}


class JsonFormatter(logging.Formatter):
    """A record's `fields` attribute, given through `extra`, is merged in."""

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            "requestId": request_id.get(),
            "exception": self.formatException(record.exc_info) if record.exc_info else None,
            **getattr(record, "fields", {}),
        }
        return json.dumps({name: value for name, value in line.items() if value is not None}, default=str)

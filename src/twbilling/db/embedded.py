"""The PostgreSQL that runs when no database is configured, shared by every process on one data folder."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from twbilling.core.errors import StartupError
from twbilling.db.keys import data_dir_error, prepare_data_dir


@contextmanager
def embedded_postgres(data_dir: Path) -> Iterator[str]:
    """Start the server or join it, and yield its URL. The last process to leave stops it."""
    if sys.platform == "win32":
        raise StartupError("The embedded database needs Linux, macOS or WSL; set TWBILLING_DATABASE_URL")
    # Imported here because they need Unix, and a sidecar with its own database does not.
    from twbilling.db.embedded_locks import held, is_held
    from twbilling.db.embedded_server import Server

    def leave() -> None:
        # A server whose folder was deleted stops by itself within a minute.
        with suppress(FileNotFoundError), held(turn):
            membership.close()
            if not is_held(users):
                server.stop()

    with ExitStack() as stack:
        try:
            folder = prepare_data_dir(data_dir)
            turn, users = folder / "turn.lock", folder / "users.lock"
            server = Server(folder)
            with held(turn):
                membership = stack.enter_context(ExitStack())
                membership.enter_context(held(users, shared=True))
                stack.callback(leave)
                url = server.ensure_running()
        except OSError as error:
            raise data_dir_error(data_dir, error) from None
        yield url

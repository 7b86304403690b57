"""The data folder, and the keys generated in it when none are configured."""

import os
import re
import secrets
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from twbilling.core.errors import StartupError
from twbilling.core.text import excerpt

MAX_KEY_BYTES = 1024


def generated_keys(data_dir: Path) -> tuple[str, str]:
    """The service key and the admin key, made on first use."""
    try:
        folder = prepare_data_dir(data_dir)
        service, admin = _key(folder, "service"), _key(folder, "admin")
    except OSError as error:
        raise data_dir_error(data_dir, error) from None
    if service == admin:
        raise StartupError(f"{folder / 'admin.key'} must differ from service.key; delete it to get a new key")
    return service, admin


def prepare_data_dir(data_dir: Path) -> Path:
    """Create the folder, keep it out of git, and return its real path."""
    folder = Path(os.path.realpath(data_dir))
    # Under root, PostgreSQL runs as another user, who has to pass through. What is inside is private.
    as_root = sys.platform != "win32" and os.geteuid() == 0
    folder.mkdir(mode=0o711 if as_root else 0o700, parents=True, exist_ok=True)
    _create_once(folder / ".gitignore", "*\n")
    return folder


def data_dir_error(data_dir: Path, error: OSError) -> StartupError:
    cause = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror or error
    return StartupError(
        excerpt(f"TWBILLING_DATA_DIR: cannot use {error.filename or data_dir}: {cause}", 2000)
    )


def _key(folder: Path, role: str) -> str:
    path = folder / f"{role}.key"
    _create_once(path, f"twb_{role}_{secrets.token_urlsafe(32)}\n")
    with path.open("rb") as file:
        key = file.read(MAX_KEY_BYTES + 1).removeprefix(b"\xef\xbb\xbf").strip()
    if not re.fullmatch(rb"[!-~]+", key) or path.stat().st_size > MAX_KEY_BYTES:
        raise StartupError(f"{path} does not hold a key; delete it to get a new one")
    if path.stat().st_mode & 0o077:
        path.chmod(0o600)
    return key.decode()


def _create_once(path: Path, text: str) -> None:
    """A link appears whole or not at all, and never replaces the file of a process that was faster."""
    if path.exists():
        return
    with tempfile.NamedTemporaryFile("w", dir=path.parent, prefix=f"{path.name}.") as draft:
        draft.write(text)
        draft.flush()
        os.fsync(draft.fileno())
        with suppress(FileExistsError):
            path.hardlink_to(draft.name)

"""The user that the embedded server runs as. PostgreSQL refuses root, so root needs another one."""

import errno
import logging
import os
import pwd
import stat
import struct
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from twbilling.core.errors import StartupError

log = logging.getLogger(__name__)

SYSTEM_USER = "pgserver"

# Linux keeps a POSIX ACL in this attribute: a version, then (tag, permissions, id) in the order of the tags.
_ACL_ATTRIBUTE = "system.posix_acl_access"
_ACL_VERSION = struct.pack("<I", 2)
_ACL_ENTRY = struct.Struct("<HHI")
_OWNER, _USER, _OWNING_GROUP, _GROUP, _MASK, _OTHERS = 1, 2, 4, 8, 16, 32
_NO_ID = 0xFFFFFFFF


@dataclass(frozen=True)
class Account:
    uid: int
    gid: int

    @property
    def is_other(self) -> bool:
        return self.uid != os.geteuid()

    def process_options(self) -> dict[str, Any]:
        """For `subprocess`. The environment is bare, so no secret or PG* variable reaches the server."""
        options = {"env": {"PATH": os.defpath, "LC_ALL": "C"}, "cwd": "/", "stdin": subprocess.DEVNULL}
        return options | ({"user": self.uid, "group": self.gid, "extra_groups": []} if self.is_other else {})

    def own(self, folder: Path) -> None:
        if self.is_other:
            os.chown(folder, self.uid, self.gid, follow_symlinks=False)

    def let_reach(self, target: Path) -> None:
        """Let this user pass through, but not list, each folder above `target` that shuts it out."""
        if not self.is_other:
            return
        for folder in reversed(target.parents):
            if folder.stat().st_mode & stat.S_IXOTH or self._can_enter(folder):
                continue
            if _allow_passage(folder, self.uid):
                who, undo = f"user {self.uid}, which runs PostgreSQL,", f"setfacl -x u:{self.uid}"
            else:
                folder.chmod(folder.stat().st_mode | stat.S_IXOTH)
                who, undo = "every user (this file system has no ACLs)", "chmod o-x"
            log.warning(
                "Running as root: %s may now pass through %s, but not list it (undo: %s)", who, folder, undo
            )

    def let_run(self, installation: Path) -> None:
        """Make PostgreSQL's own files readable, as they are unless a strict umask installed them."""
        self.let_reach(installation)
        if self.is_other and not installation.stat().st_mode & stat.S_IROTH:
            for path in (*installation.rglob("*"), installation):
                mode = path.stat().st_mode
                path.chmod(mode | stat.S_IROTH | (stat.S_IXOTH if mode & stat.S_IXUSR else 0))

    def _can_enter(self, folder: Path) -> bool:
        command = ["/bin/sh", "-c", 'test -x "$0"', str(folder)]
        return subprocess.run(command, check=False, **self.process_options()).returncode == 0


def server_account(cluster: Path) -> Account:
    """This user; or under root, the owner of the existing data, else a system user made for it."""
    if os.geteuid() != 0:
        return Account(os.geteuid(), os.getegid())
    if cluster.exists() and (owner := cluster.stat()).st_uid != 0:
        return Account(owner.st_uid, owner.st_gid)
    if not _system_user():
        command = ["useradd", "--system", "--no-create-home", "--shell", "/bin/false", SYSTEM_USER]
        environment = {"PATH": f"/usr/sbin:/sbin:{os.defpath}"}
        try:
            if subprocess.run(command, check=False, capture_output=True, env=environment).returncode == 0:
                log.warning("Running as root: created the system user %s to run PostgreSQL", SYSTEM_USER)
        except FileNotFoundError:
            pass
    if account := _system_user():
        return account
    raise StartupError(
        f"PostgreSQL cannot run as root, and the user {SYSTEM_USER} could not be created; "
        "create it, run as another user, or set TWBILLING_DATABASE_URL"
    )


def _system_user() -> Account | None:
    try:
        entry = pwd.getpwnam(SYSTEM_USER)
    except KeyError:
        return None
    return Account(entry.pw_uid, entry.pw_gid)


def _allow_passage(folder: Path, uid: int) -> bool:
    """`setfacl -m u:UID:x`, a program that small images lack. False where there are no ACLs."""
    if sys.platform != "linux":
        return False
    mode = folder.stat().st_mode
    entries = {(_OWNER, _NO_ID): mode >> 6 & 7, (_OWNING_GROUP, _NO_ID): 7, (_OTHERS, _NO_ID): mode & 7}
    try:
        if _ACL_ATTRIBUTE in os.listxattr(folder):
            stored = os.getxattr(folder, _ACL_ATTRIBUTE)[len(_ACL_VERSION) :]
            entries = {(tag, who): allowed for tag, allowed, who in _ACL_ENTRY.iter_unpack(stored)}
        # The mask is about to widen, which must not wake rights that it was holding back.
        mask = mode >> 3 & 7
        for tag, who in entries:
            if tag in (_USER, _OWNING_GROUP, _GROUP):
                entries[tag, who] &= mask
        entries[_USER, uid] = entries.get((_USER, uid), 0) | 1
        entries[_MASK, _NO_ID] = mask | 1
        packed = (_ACL_ENTRY.pack(tag, allowed, who) for (tag, who), allowed in sorted(entries.items()))
        os.setxattr(folder, _ACL_ATTRIBUTE, _ACL_VERSION + b"".join(packed))
    except OSError as error:
        if error.errno != errno.ENOTSUP:
            raise
        return False
    return True

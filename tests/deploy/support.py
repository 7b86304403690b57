"""Outside tools, and the commands in the docs."""

import os
import re
import shutil
import socket
import subprocess
import sys
from pathlib import Path

from twbilling.db.embedded_server import POSTGRES_VERSIONS, VERSION

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
SCRIPTS = Path(sys.executable).parent
POSTGRES_CLIENTS = POSTGRES_VERSIONS[VERSION]
PATH = f"{SCRIPTS}:{os.environ['PATH']}:/usr/sbin"


def tool(name):
    found = shutil.which(name, path=PATH)
    assert found, f"{name} is not installed; docs/deploying.md lists what these tests need"
    return found


def attempt(name, *arguments, env=None, **more):
    """Run a tool with no settings but those given."""
    return subprocess.run(
        [tool(name), *map(str, arguments)],
        env={"PATH": PATH, **{key: str(value) for key, value in (env or {}).items()}},
        capture_output=True,
        text=True,
        timeout=280,
        **more,
    )


def run(*command, **more):
    done = attempt(*command, **more)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def section(heading, page="operations.md"):
    """A page's text from a heading to the next."""
    text = (ROOT / "docs" / page).read_text()
    return re.search(rf"^#+ {re.escape(heading)}\n(.*?)(?=^#+ |\Z)", text, re.M | re.S)[1]


def commands(heading, page="operations.md"):
    return re.findall(r"```sh\n(.*?)```", section(heading, page), re.S)


def shell(script, sidecar, check=run, **env):
    """Run commands as an operator of this sidecar would."""
    given = {
        **sidecar.env,
        "SIDECAR": sidecar.url,
        "USER": "dana",
        "PATH": f"{POSTGRES_CLIENTS}:{PATH}",
        **env,
    }
    whole = commands("Operations")[0] + script
    return check("bash", "-eo", "pipefail", "-c", whole, env=given, cwd=sidecar.folder)

"""A real Keycloak on loopback with the shipped realm. By hand: python tests/keycloak/server.py [PORT]"""

import contextlib
import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import httpx

VERSION = "26.7.3"
ROOT = Path(__file__).resolve().parents[2]
CACHE = ROOT / ".cache" / "keycloak"
REALM_FILE = ROOT / "deploy" / "keycloak" / "twbilling-realm.json"
REALM = "twbilling"
FETCH_SECONDS = START_SECONDS = 600


class KeycloakError(Exception):
    """Keycloak could not be fetched or started."""


def fetch():
    """The folder Keycloak is unpacked in. Maven is asked only the first time."""
    home = CACHE / f"keycloak-{VERSION}"
    if home.is_dir():
        return home
    if not shutil.which("mvn"):
        raise KeycloakError("Maven (mvn) and Java 17 or later are needed to fetch Keycloak")
    CACHE.mkdir(parents=True, exist_ok=True)
    # Unpacked aside and then moved, so that an interrupted run leaves nothing that looks complete.
    with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
        artifact = f"org.keycloak:keycloak-quarkus-dist:{VERSION}:tar.gz"
        command = [
            "mvn",
            "-B",
            "-q",
            "dependency:copy",
            f"-Dartifact={artifact}",
            "-DoutputDirectory=" + scratch,
        ]
        maven = subprocess.run(command, cwd=scratch, capture_output=True, text=True, timeout=FETCH_SECONDS)
        if maven.returncode:
            raise KeycloakError(f"Maven could not fetch {artifact}:\n{(maven.stdout + maven.stderr)[-2000:]}")
        subprocess.run(["tar", "xzf", f"keycloak-quarkus-dist-{VERSION}.tar.gz"], cwd=scratch, check=True)
        Path(scratch, home.name).rename(home)
    return home


def _free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class KeycloakServer:
    """Its database is in memory, and its secrets are new on every start."""

    frontend_url = "http://127.0.0.1:5173"

    def __init__(self, port=None):
        self.port = port or _free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.issuer = f"{self.url}/realms/{REALM}"
        self.token_url = f"{self.issuer}/protocol/openid-connect/token"
        self.admin_password = secrets.token_hex(16)
        self.client_secret = secrets.token_hex(16)
        self.log = CACHE / "server.log"
        self.process = None

    def env(self):
        return {"TWBILLING_OIDC_ISSUER": self.issuer, "TWBILLING_OIDC_AUDIENCE": "twbilling"}

    def start(self):
        home = fetch()
        (home / "data" / "import").mkdir(parents=True, exist_ok=True)
        shutil.copy(REALM_FILE, home / "data" / "import")
        # A local cache opens no cluster port, and with health and metrics off there is no management port.
        options = [
            "--http-host=127.0.0.1",
            f"--http-port={self.port}",
            f"--hostname={self.url}",
            "--cache=local",
            "--db=dev-mem",
            "--import-realm",
        ]
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                ["nice", home / "bin" / "kc.sh", "start-dev", *options],
                env=self._environment(),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        try:
            self._await_realm()
        except BaseException:
            self.stop()
            raise
        return self

    def stop(self):
        """Signals the process group that kc.sh leads, as Java may be its child."""
        if self.process and self.process.poll() is None:
            os.killpg(self.process.pid, signal.SIGTERM)
            try:
                self.process.wait(30)
            except subprocess.TimeoutExpired:
                os.killpg(self.process.pid, signal.SIGKILL)
                self.process.wait()

    def __enter__(self):
        return self.start()

    def __exit__(self, *error):
        self.stop()

    def _environment(self):
        # An inherited KC_* setting, or DEBUG, could open another port.
        inherited = {
            name: value for name, value in os.environ.items() if not name.startswith(("KC_", "DEBUG"))
        }
        return inherited | {
            "KC_BOOTSTRAP_ADMIN_USERNAME": "admin",
            "KC_BOOTSTRAP_ADMIN_PASSWORD": self.admin_password,
            "TWBILLING_ACCOUNTLY_CLIENT_SECRET": self.client_secret,
            "TWBILLING_FRONTEND_URL": self.frontend_url,
            "JAVA_OPTS_APPEND": "-XX:TieredStopAtLevel=1",  # a short run never repays the optimizing compiler
        }

    def _await_realm(self):
        deadline = time.monotonic() + START_SECONDS
        with httpx.Client(trust_env=False) as http:
            while self.process.poll() is None and time.monotonic() < deadline:
                with contextlib.suppress(httpx.TransportError):
                    if http.get(f"{self.issuer}/.well-known/openid-configuration").is_success:
                        return
                time.sleep(0.5)
        raise KeycloakError(f"Keycloak did not start. {self.log} ends:\n{self.log.read_text()[-3000:]}")


def main():
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    port = sys.argv[1] if len(sys.argv) > 1 else "8180"
    if not port.isdecimal() or not 0 < int(port) < 65536:
        sys.exit(__doc__)
    try:
        with contextlib.suppress(KeyboardInterrupt), KeycloakServer(int(port)) as server:
            print(
                f"Console: {server.url}/admin (admin, {server.admin_password}). Ctrl-C discards everything."
            )
            print(*(f"{name}={value}" for name, value in server.env().items()), sep="\n")
            print(f"Client twbilling-service has the secret {server.client_secret}", flush=True)
            server.process.wait()
    except KeycloakError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()

"""The Dockerfile's steps, run without Docker."""

import json
import os
import re
import shutil
import subprocess

import pytest
from packaging.utils import canonicalize_name

from tests.deploy.support import ROOT, attempt, free_port, is_listening, run, tool
from tests.support.sidecar import ADMIN_KEY, SERVICE_KEY, client, eventually, ok

pytestmark = pytest.mark.deploy

DOCKERFILE = (ROOT / "Dockerfile").read_text().replace("\\\n", " ")
_, BUILD, FINAL = re.split(r"^FROM ", DOCKERFILE, flags=re.M)
PREFIX = "/opt/twbilling"


def instructions(stage, name):
    return re.findall(rf"^{name} (.*)", stage, re.M)


def copies():
    for line in instructions(BUILD, "COPY"):
        *sources, target = line.split()
        yield from ((source, target) for source in sources)


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """What the build stage leaves, with its sources gone."""
    folder = tmp_path_factory.mktemp("image")
    build, prefix = folder / "build", folder / "opt"
    build.mkdir()
    for source, target in copies():
        (shutil.copytree if (ROOT / source).is_dir() else shutil.copy)(ROOT / source, build / target)
    version = re.match(r"python:([\d.]+)", BUILD)[1]
    python = f'python() {{ {tool(f"python{version}")} "$@"; }}; '
    for step in instructions(BUILD, "RUN"):
        # The whole environment, for pip's own configuration.
        env = {**os.environ, "PYENV_VERSION": version}
        run("sh", "-c", python + step.replace(PREFIX, str(prefix)), cwd=build, env=env)
    shutil.rmtree(build)
    return prefix / "bin"


def test_hadolint_has_nothing_to_say():
    run("hadolint", "--failure-threshold", "style", ROOT / "Dockerfile")


def test_the_builder_is_sent_just_what_is_copied():
    rules = [line for line in (ROOT / ".dockerignore").read_text().splitlines() if not line.startswith("#")]
    assert rules[0] == "*"
    assert {rule[1:] for rule in rules if rule.startswith("!")} == {source for source, _ in copies()}


def test_the_user_is_a_number_that_kubernetes_can_tell_from_root():
    assert int(instructions(FINAL, "USER")[-1].split(":")[0]) > 0


def test_every_installed_package_is_pinned(installed):
    pinned = re.findall(r"^([\w.-]+)==", (ROOT / "constraints.txt").read_text(), re.M)
    found = json.loads(run(installed / "pip", "list", "--format=json", "--disable-pip-version-check"))
    names = {canonicalize_name(package["name"]) for package in found}
    assert names - set(map(canonicalize_name, pinned)) == {"pip", "twbilling"}


def test_the_command_serves_is_healthy_and_stops_in_good_order(installed, cluster, tmp_path):
    port = free_port()

    def here(array):
        program, *arguments = json.loads(array.replace("8400", str(port)).replace("0.0.0.0", "127.0.0.1"))
        return [installed / program, *arguments]

    health_check = here(instructions(FINAL, "HEALTHCHECK")[0].partition("CMD ")[2])
    command = here(instructions(FINAL, "ENTRYPOINT")[0][:-1] + "," + instructions(FINAL, "CMD")[0][1:])
    env = {
        "TWBILLING_DATABASE_URL": cluster.new_database(empty=True),
        "TWBILLING_SERVICE_KEY": SERVICE_KEY,
        "TWBILLING_ADMIN_KEY": ADMIN_KEY,
    }
    assert attempt(*health_check).returncode == 1

    server = subprocess.Popen(command, env=env, cwd=tmp_path)
    try:
        eventually(lambda: is_listening(port) or server.poll() is not None, 90)
        with client(f"http://127.0.0.1:{port}", SERVICE_KEY) as backend:
            event = {"organizationId": 42, "eventType": "credential.issued", "quantity": 1, "businessId": "a"}
            assert ok(backend.post("/entitlements/consume", json=event))["remaining"] == 499
        run(*health_check)
        server.terminate()
        assert server.wait(40) == 0
    finally:
        server.kill()
    assert list(tmp_path.iterdir()) == [], "it must run on a read-only file system"

"""The Compose and Kubernetes files, as their own tools read them. No engine or cluster is asked."""

import json
import shutil

import pytest
import yaml

from tests.deploy.support import DEPLOY, attempt, commands, run
from tests.support.sidecar import command

pytestmark = pytest.mark.deploy

REQUIRED = {
    "POSTGRES_PASSWORD": "p@ss/word",
    "TWBILLING_SERVICE_KEY": "service",
    "TWBILLING_ADMIN_KEY": "admin",
}
PROFILES = {
    "killbill": ("KILLBILL_ADMIN_PASSWORD", "KILLBILL_DATABASE_PASSWORD"),
    "keycloak": ("KEYCLOAK_ADMIN_PASSWORD", "TWBILLING_ACCOUNTLY_CLIENT_SECRET"),
}


@pytest.fixture
def folder(tmp_path):
    """A copy, away from any .env of the developer's."""
    (tmp_path / "deploy").mkdir()
    shutil.copy(DEPLOY / "compose.yaml", tmp_path / "deploy")
    return tmp_path / "deploy"


def services(folder, env, *options):
    return json.loads(run("docker-compose", *options, "config", "--format=json", env=env, cwd=folder))[
        "services"
    ]


def test_the_compose_file_fits_its_schema():
    run("check-jsonschema", "--builtin-schema", "vendor.compose-spec", DEPLOY / "compose.yaml")


def test_the_documented_secrets_are_enough_with_no_profile_and_are_never_replaced(folder):
    script = commands("Compose", "deploying.md")[0].replace("docker compose up --detach", "")
    run("bash", "-ec", script, cwd=folder.parent)
    first = services(folder, {})
    assert set(first) == {"twbilling", "postgres"}
    assert attempt("bash", "-ec", script, cwd=folder.parent).returncode != 0
    assert services(folder, {}) == first


@pytest.mark.parametrize("name", REQUIRED)
def test_a_secret_that_is_unset_or_empty_is_named(folder, name):
    others = {key: value for key, value in REQUIRED.items() if key != name}
    for env in others, {**others, name: ""}:
        done = attempt("docker-compose", "config", env=env, cwd=folder)
        assert done.returncode != 0 and name in done.stderr


@pytest.mark.parametrize("profile", PROFILES)
def test_a_profile_starts_only_with_all_its_secrets(folder, profile):
    def guard(secrets):
        every = services(folder, {**REQUIRED, **secrets}, "--profile", profile)
        own = every.pop(f"{profile}-secrets")
        for name in every.keys() - {"twbilling", "postgres"}:
            waits_for = every[name]["depends_on"][f"{profile}-secrets"]
            assert waits_for["condition"] == "service_completed_successfully"
        env = {name: value for name, value in own["environment"].items() if value is not None}
        return attempt(*(part.replace("$$", "$") for part in own["entrypoint"]), env=env)

    first, second = PROFILES[profile]
    assert guard({first: "a", second: "b"}).returncode == 0
    for missing, given in (first, second), (second, first):
        for done in guard({given: "a"}), guard({given: "a", missing: ""}):
            assert done.returncode != 0 and missing in done.stderr


def test_every_port_is_on_loopback(folder):
    every = services(folder, REQUIRED, "--profile", "*").values()
    assert [port["host_ip"] for service in every for port in service.get("ports", ())] == ["127.0.0.1"] * 4


def test_the_sidecar_takes_its_compose_environment_with_the_optional_file(folder):
    (folder / "twbilling.env").write_text("TWBILLING_ENFORCEMENT=shadow\n")
    env = services(folder, REQUIRED)["twbilling"]["environment"]
    assert (env["TWBILLING_ENFORCEMENT"], env["PGPASSWORD"]) == ("shadow", "p@ss/word")
    status, output = command(folder, env, "catalog", "check")
    assert status == 0 and "not a setting" not in output, output


@pytest.mark.parametrize("version", ["1.29", "1.37"])
def test_the_kubernetes_file_fits_its_schemas(version):
    output = run(
        "kubernetes-validate", "--strict", "--kubernetes-version", version, DEPLOY / "kubernetes.yaml"
    )
    assert output.count("passed") == 2


def test_the_probes_pass_while_the_database_is_away(start, cluster):
    deployment, _ = yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text())
    (container,) = deployment["spec"]["template"]["spec"]["initContainers"]
    paths = [probe["httpGet"]["path"] for name, probe in container.items() if name.endswith("Probe")]
    sidecar = start()
    with sidecar.connect() as db:
        name = db.value("SELECT current_database()")
    with sidecar.connect(database="postgres") as db:
        db.execute(f"ALTER DATABASE {name} ALLOW_CONNECTIONS false")
        db.execute("SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = $1", name)
    assert sidecar.public.get("/readyz").status_code == 503
    assert [sidecar.public.get(path).status_code for path in paths] == [200, 200]

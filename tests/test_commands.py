"""The twbilling command, as an operator uses it."""

import json
import re
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from prometheus_client.parser import text_string_to_metric_families

from tests.support.accountly import start_on, wait_until_quiet
from tests.support.race import race
from tests.support.sidecar import ADMIN_KEY, SERVICE_KEY, command, eventually, ok, refused
from twbilling.app import PACKAGED_CATALOG
from twbilling.db.engine import Database
from twbilling.db.tables import SCHEMA, metadata

TIERS = PACKAGED_CATALOG.read_text()
KEYS = {"TWBILLING_SERVICE_KEY": SERVICE_KEY, "TWBILLING_ADMIN_KEY": ADMIN_KEY}


def pro_fee(sidecar):
    return ok(sidecar.public.get("/billing/plans"))[1]["monthlyFee"]


def metric(sidecar, name, **labels):
    families = text_string_to_metric_families(
        sidecar.public.get("/metrics", headers={"Connection": "close"}).text
    )
    return sum(
        each.value
        for family in families
        for each in family.samples
        if each.name == name and labels.items() <= each.labels.items()
    )


async def test_the_migrations_build_the_declared_schema(cluster):
    def differences(connection):
        options = {"include_schemas": True, "version_table_schema": SCHEMA, "compare_server_default": False}
        return compare_metadata(MigrationContext.configure(connection, opts=options), metadata)

    database = Database(cluster.new_database())
    async with database.transaction() as connection:
        assert await connection.run_sync(differences) == []
    await database.aclose()


def test_replicas_that_start_together_migrate_once_and_an_older_program_refuses_a_newer_schema(
    start, cluster
):
    url = cluster.new_database(empty=True)
    with ThreadPoolExecutor(3) as pool:
        first, *_ = pool.map(lambda _: start(TWBILLING_DATABASE_URL=url), range(3))
    assert [each["action"] for each in first.items("/admin/audit")] == ["catalog.applied"]
    with first.connect() as db:
        assert db.value("SELECT count(*) FROM pg_tables WHERE schemaname = 'public'") == 0
        db.execute("UPDATE twbilling.alembic_version SET version_num = '9999'")
    status, output = first.command("serve", "--port", 0)
    assert (status, output.count("\n")) == (1, 1) and "schema 9999" in output


@pytest.mark.parametrize(
    ("env", "named"),
    [
        ({"TWBILLING_PROVIDER": "paypal"}, "TWBILLING_PROVIDER"),
        ({"TWBILLING_PROVIDER": "accountly"}, "TWBILLING_ACCOUNTLY_CLIENT_ID"),
        ({"TWBILLING_DATABASE_URL": "postgresql://u:hunter2@127.0.0.1/db"}, "TWBILLING_SERVICE_KEY"),
        (
            {"TWBILLING_DATABASE_URL": "postgresql://u:hunter2@/db?host=/nowhere", **KEYS},
            "TWBILLING_DATABASE_URL",
        ),
        (
            {
                "TWBILLING_CATALOG": "missing.yaml",
                "TWBILLING_DATABASE_URL": "postgresql://u@/db?host=/nowhere",
                **KEYS,
            },
            "missing.yaml",
        ),
    ],
)
def test_a_bad_setting_stops_start_up_with_one_line_that_names_it(tmp_path, env, named):
    status, output = command(tmp_path, env, "serve", "--port", 0)
    assert (status, output.count("\n")) == (1, 1) and named in output and "hunter2" not in output


def test_a_port_in_use_is_one_line_too(sidecar):
    assert sidecar.command("serve", "--port", sidecar.port) == (
        1,
        f"twbilling: cannot listen on 127.0.0.1:{sidecar.port}: Address already in use; "
        "choose another --host or --port\n",
    )


@pytest.mark.skipif(not shutil.which("curl", path="/usr/bin:/bin"), reason="needs curl")
def test_the_printed_curl_line_works_and_shows_no_key(sidecar):
    line = re.search(r"curl .*", sidecar.log)[0]
    done = subprocess.run(
        ["sh", "-c", line], env={**KEYS, "PATH": "/usr/bin:/bin"}, capture_output=True, check=True
    )
    assert json.loads(done.stdout)["allowed"] and SERVICE_KEY not in sidecar.log


def test_a_restart_never_reverts_a_price(start, tmp_path):
    file = tmp_path / "tiers.yaml"
    file.write_text(TIERS.replace('"99.00"', '"109.00"'))
    sidecar = start()
    assert pro_fee(sidecar.restart(TWBILLING_CATALOG=file)) == "109.00"
    ok(sidecar.admin.put("/admin/catalog", content=TIERS.replace('"99.00"', '"119.00"').encode("utf-16")))
    file.write_text("# only a comment is new\n" + file.read_text())
    assert pro_fee(sidecar.restart()) == pro_fee(sidecar.restart(TWBILLING_CATALOG="")) == "119.00"


def test_catalog_check_diff_and_apply(start, tmp_path):
    sidecar, file = start(), tmp_path / "new.yaml"
    file.write_text(TIERS.replace("trialDays", "trailDays"))
    status, output = sidecar.command("catalog", "check", file)
    line = TIERS[: TIERS.index("trialDays")].count("\n") + 1
    assert status == 1 and f"new.yaml:{line}: plans.tw-pro.trailDays" in output
    assert f"body:{line}:" in refused(
        sidecar.admin.put("/admin/catalog", content=file.read_bytes()), 422, "invalid_catalog"
    )

    file.write_text(TIERS.replace('"99.00"', '"109.00"'))
    change = "plans.tw-pro.monthlyFee: 99.00 -> 109.00"
    assert sidecar.command("catalog", "diff", file) == (0, change + "\n")
    assert ok(sidecar.admin.put("/admin/catalog?dryRun=true", content=file.read_bytes()))["changes"] == [
        change
    ]
    assert pro_fee(sidecar) == "99.00"
    assert sidecar.command("catalog", "apply", file) == (0, change + "\n")
    eventually(lambda: pro_fee(sidecar) == "109.00")
    assert sidecar.command("catalog", "apply", file) == (0, "No changes.\n")


def test_a_plan_with_subscribers_now_or_to_come_can_go_off_sale_but_not_away(start):
    sidecar = start()
    org = sidecar.organization(plan="tw-enterprise")
    ok(org.change_plan("tw-pro"))
    for code in "tw-enterprise", "tw-pro":
        refused(sidecar.change_catalog(lambda catalog: catalog["plans"].pop(code)), 409, "plan_in_use")  # noqa: B023
    refused(sidecar.change_catalog(lambda catalog: catalog.update(currency="EUR")), 409, "catalog_in_use")

    ok(sidecar.change_catalog(lambda catalog: catalog["plans"]["tw-enterprise"].update(active=False)))
    assert [plan["name"] for plan in ok(sidecar.public.get("/billing/plans"))] == ["tw-free", "tw-pro"]
    assert org.check()["limit"] == 1_000_000
    ok(org.set_plan("tw-pro"))
    refused(org.change_plan("tw-enterprise"), 422, "plan_not_available")
    ok(sidecar.change_catalog(lambda catalog: catalog["plans"].pop("tw-enterprise")))
    assert org.upcoming()["total"] == "99.00"


def test_serving_and_background_work_can_be_separate_processes(start, accountly):
    sidecar = start_on(start, accountly, TWBILLING_WORKERS_ENABLED=False)
    org = sidecar.organization()
    ok(org.consume(3, correlationId="trace-7"))
    assert metric(sidecar, "twbilling_outbox_pending") == 1 and accountly.calls == []
    worker = start(beside=sidecar, arguments=["worker"])
    wait_until_quiet(sidecar)
    assert (
        accountly.usage_total(org.id, "credential.issued")
        == metric(worker, "twbilling_usage_delivered_total") * 3
        == 3
    )
    assert worker.backend.post("/usage", json={"events": []}).status_code == 404
    assert "trace-7" in accountly.request_ids


def test_a_request_id_is_in_the_json_log_and_reaches_the_provider(start, accountly):
    sidecar = start_on(start, accountly)
    org = sidecar.organization()
    wait_until_quiet(sidecar)
    sidecar.stop()
    sidecar.start(TWBILLING_WORKERS_ENABLED=False).admin.headers["X-Request-Id"] = "req-42"
    assert org.set_plan("tw-pro").headers["X-Request-Id"] == "req-42"
    logged = [json.loads(line) for line in sidecar.log.splitlines() if "req-42" in line]
    assert [each["message"] for each in logged] == [f"PUT /admin/organizations/{org.id}/plan 200"]
    assert "req-42" in accountly.request_ids


def test_metrics_add_up_over_several_workers_and_name_no_organization(start):
    sidecar = start(arguments=["serve", "--workers", "2"])
    org = sidecar.organization("very-private")
    ok(org.override(limit=50))
    assert race([(sidecar, "POST", "/entitlements/consume", org.event()) for _ in range(80)]) == {
        200: 50,
        402: 30,
    }
    eventually(
        lambda: metric(sidecar, "twbilling_request_seconds_count", route="/entitlements/consume") == 80
    )
    for _ in range(5):
        assert metric(sidecar, "twbilling_decisions_total", decision="BLOCK") == 30
    assert "very-private" not in sidecar.public.get("/metrics").text


def test_doctor_passes_a_sound_set_up_and_says_how_to_mend_a_broken_one(start, accountly):
    sidecar = start_on(start, accountly)
    ok(sidecar.admin.post("/admin/catalog/reconcile"))
    status, output = sidecar.command("doctor")
    # The test cluster runs with fsync off, which is the one thing wrong here.
    assert (
        re.findall("FAIL.*", output) == ["FAIL  database: fsync is off, so a crash can lose usage"]
        and status == 1
    )

    sidecar.stop()
    sidecar.env.update(
        TWBILLING_ACCOUNTLY_CLIENT_SECRET="wrong-secret",
        TWBILLING_OIDC_ISSUER=accountly.url,
        TWBILLING_OIDC_AUDIENCE="x",
    )
    _, output = sidecar.command("doctor")
    assert (
        re.search(r"FAIL  accountly: .*\n +Check the TWBILLING_ACCOUNTLY_", output)
        and "wrong-secret" not in output
    )
    assert re.search(r"FAIL  tokens: .*\n +TWBILLING_OIDC_ISSUER", output)


def test_old_delivered_events_are_pruned_and_their_daily_totals_kept(start, accountly):
    sidecar = start_on(start, accountly, TWBILLING_TEST_CLOCK=True, TWBILLING_REFUSAL_RETRY_SECONDS=0.1)
    sidecar.set_clock("2031-01-01T00:00:00Z")
    accountly.refuse_usage = lambda body: body["quantity"] == "13"
    org = sidecar.organization()
    for quantity in 5, 13:
        ok(org.consume(quantity))
    wait_until_quiet(sidecar)
    sidecar.advance(days=2)
    ok(org.consume(7))
    sidecar.advance(days=89)
    sidecar.restart()
    eventually(
        lambda: [(row["quantity"], row["status"]) for row in org.outbox()] == [(13, "FAILED"), (7, "SENT")]
    )
    series = ok(
        org.browser.get("/billing/me/usage/daily", params={"from": "2031-01-01", "to": "2031-01-03"})
    )["series"]
    assert [point["quantity"] for point in series[0]["points"]] == [18, 0, 7]

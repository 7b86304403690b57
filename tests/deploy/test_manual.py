"""The commands and claims of docs/operations.md, on real sidecars."""

import json
import re
from typing import get_args

import pytest

from tests.deploy.support import attempt, commands, section, shell
from tests.support.accountly import start_on, wait_until_quiet
from tests.support.sidecar import Organization, eventually, ok
from twbilling.journal.flags import Flag

pytestmark = pytest.mark.deploy


def test_every_flag_has_its_row():
    assert re.findall(r"^\| `(\w+)`", section("Attention flags"), re.M) == sorted(get_args(Flag))


def test_the_commands_that_look_at_a_sidecar_work(start):
    sidecar = start()
    sidecar.organization("acme", plan="tw-pro")
    with sidecar.connect() as db:
        db.execute("INSERT INTO twbilling.attention VALUES ('acme', 'credit_left', '5.00 USD stays', now())")

    def output(heading):
        return shell("".join(commands(heading)), sidecar)

    # The tests' server runs without fsync, which doctor is right to fail.
    health = shell(commands("Health")[0], sidecar, attempt)
    assert health.returncode == 1 and health.stdout.startswith('{"status":"ok"}')
    assert re.findall("FAIL .*", health.stdout) == ["FAIL  database: fsync is off, so a crash can lose usage"]
    assert "5.00 USD stays" in output("Attention flags")
    assert '"operator:dana","attention.dismissed","Refunded"' in output("Audit trail")
    assert "The schema is at" in output("Upgrading")
    assert output("TwbillingPriceDrift") == "[]\n"


def test_failed_usage_is_retried_or_closed(start, accountly):
    sidecar = start_on(start, accountly)
    org = sidecar.organization("acme")
    retry, close = commands("The outbox")

    def fail(id):
        """With no background work, which would deliver it."""
        sidecar.restart(TWBILLING_WORKERS_ENABLED="false")
        ok(org.consume(id=id))
        with sidecar.connect() as db:
            db.execute("UPDATE twbilling.usage_outbox SET status = 'FAILED' WHERE business_id = $1", id)

    fail("forgiven")
    assert shell(close, sidecar).strip() == '{"closed":1}'
    fail("retried")
    output = shell(retry, sidecar)
    assert '"businessId": "retried"' in output and '{"retried":1}' in output
    sidecar.restart(TWBILLING_WORKERS_ENABLED="true")
    wait_until_quiet(sidecar)
    assert len(accountly.usage_events("acme")) == 1


def test_a_worker_delivers_for_a_replica_that_does_no_background_work(start, accountly):
    sidecar = start_on(start, accountly, TWBILLING_WORKERS_ENABLED="false")
    org = sidecar.organization()
    ok(org.consume(correlationId="trace-7"))
    assert [row["status"] for row in org.outbox()] == ["PENDING"]

    _, *arguments = commands("Background work")[0].split()
    worker = start(beside=sidecar, arguments=arguments)
    eventually(lambda: accountly.usage_events(org.id))
    assert "trace-7" in accountly.request_ids
    assert worker.public.get("/billing/plans").status_code == 404


def test_a_request_id_is_in_the_reply_and_the_log(sidecar):
    reply = sidecar.backend.put("/organizations/traced", json={}, headers={"X-Request-Id": "trace-8"})
    assert reply.headers["X-Request-Id"] == "trace-8"
    (line,) = (json.loads(line) for line in sidecar.log.splitlines() if "trace-8" in line)
    assert set(line) == {"time", "level", "logger", "message", "requestId", "status", "seconds"}


def test_replicas_one_step_apart_in_a_rotation_take_each_others_tokens(start):
    first = start(TWBILLING_SERVICE_KEY="old")
    steps = [
        first,
        *(start(beside=first, TWBILLING_SERVICE_KEY=keys) for keys in ("old,new", "new,old", "new")),
    ]
    tokens = []
    for replica, key in zip(steps, ("old", "old", "new", "new"), strict=True):
        replica.backend = replica.client(key)
        replica.backend.put("/organizations/acme", json={})
        tokens.append(Organization(replica, "acme").token())

    def takes(step, token):
        return steps[step].client(token).get("/billing/me/usage").status_code == 200

    assert [[takes(step, token) for token in tokens] for step in range(4)] == [
        [True, True, False, False],
        [True, True, True, True],
        [True, True, True, True],
        [False, False, True, True],
    ]


def test_an_older_program_refuses_a_newer_schema(start):
    sidecar = start()
    with sidecar.connect() as db:
        db.execute("UPDATE twbilling.alembic_version SET version_num = '9999'")
    status, output = sidecar.command("serve", "--port", "0")
    assert status == 1 and "upgrade twbilling" in output
    ok(sidecar.organization().consume())

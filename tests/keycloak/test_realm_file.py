"""The shipped realm, as a real Keycloak imports it."""

import ipaddress
import json
from contextlib import aclosing

import httpx
import psutil
import pytest
from joserfc import jwt
from joserfc.jwk import KeySet

from tests.keycloak.server import REALM_FILE
from tests.standins.accountly import AccountlyStandIn
from tests.standins.accountly_api import CLIENT_ID, CLIENT_SECRET, TOKEN_PATH
from twbilling.providers.accountly.client import AccountlyBillingClient
from twbilling.providers.protocol import ProviderUnavailableError
from twbilling.settings import Settings

pytestmark = pytest.mark.keycloak


@pytest.fixture
def accountly(keycloak):
    """The stand-in behind a gate that takes only tokens signed by Keycloak, and keeps their claims."""
    keys = KeySet.import_key_set(httpx.get(f"{keycloak.issuer}/protocol/openid-connect/certs").json())
    with AccountlyStandIn() as standin:
        form = {"grant_type": "client_credentials", "client_id": CLIENT_ID, "client_secret": CLIENT_SECRET}
        own_token = httpx.post(standin.url + TOKEN_PATH, data=form).json()["access_token"]

        async def gate(scope, receive, send):
            headers = dict(scope["headers"])
            standin.callers.append(
                jwt.decode(headers[b"authorization"].removeprefix(b"Bearer "), keys).claims
            )
            headers[b"authorization"] = f"Bearer {own_token}".encode()
            await standin.handle(scope | {"headers": list(headers.items())}, receive, send)

        standin.app, standin.callers = gate, []
        yield standin


def accountly_client(keycloak, accountly, secret):
    settings = Settings(
        accountly_url=accountly.url,
        accountly_token_url=keycloak.token_url,
        accountly_client_id="twbilling-service",
        accountly_client_secret=secret,
        accountly_webhook_secret="unused",
    )
    return aclosing(AccountlyBillingClient(settings))


async def test_the_accountly_client_calls_with_one_token_from_keycloak(keycloak, accountly):
    async with accountly_client(keycloak, accountly, keycloak.client_secret) as client:
        created = await client.create_application("Shop")
        assert [application.id for application in await client.list_applications()] == [created]
    first, second = accountly.callers
    assert first == second
    assert (first["iss"], first["azp"], first["aud"]) == (keycloak.issuer, "twbilling-service", "accountly")
    assert "resource_access" not in first


async def test_a_wrong_client_secret_is_named_as_the_cause(keycloak, accountly):
    async with accountly_client(keycloak, accountly, "not-the-secret") as client:
        with pytest.raises(ProviderUnavailableError, match=r"401.*_CLIENT_SECRET"):
            await client.list_applications()
    assert accountly.callers == []


def test_the_realm_cannot_be_imported_with_its_placeholder_for_a_secret(realm):
    shipped = json.loads(REALM_FILE.read_text()) | {"realm": "copy"}
    clients = {client["clientId"]: client for client in shipped["clients"]}
    clients["twbilling-frontend"]["redirectUris"] = [f"{realm.server.frontend_url}/*"]
    assert "users" not in shipped

    # Without the variable, start-up leaves the text after the colon; the console leaves all of it.
    clients["twbilling-service"]["secret"] = clients["twbilling-service"]["secret"].partition(":")[2][:-1]
    assert realm.request("POST", "/admin/realms", shipped).is_error
    clients["twbilling-service"]["secret"] = realm.password
    assert realm.request("POST", "/admin/realms", shipped).status_code == 201


def test_the_frontend_must_use_pkce_and_its_own_address(keycloak, realm):
    with httpx.Client() as browser:
        assert "code_challenge" in realm.authorize(browser, "openid").headers["location"]
        assert realm.authorize(browser, "openid", redirect_uri="http://127.0.0.1:1/").status_code == 400
    form = {"grant_type": "password", "client_id": "twbilling-frontend", "username": "ann"}
    reply = httpx.post(keycloak.token_url, data=form | {"password": realm.password})
    assert reply.json()["error"] == "unauthorized_client"


def test_every_port_is_on_loopback(keycloak):
    leader = psutil.Process(keycloak.process.pid)
    sockets = [held for process in (leader, *leader.children(True)) for held in process.net_connections()]
    assert keycloak.port in {held.laddr.port for held in sockets}
    for held in sockets:
        assert ipaddress.ip_address(held.laddr.ip.removeprefix("::ffff:")).is_loopback

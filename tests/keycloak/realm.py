"""What an administrator and a user's browser do in the realm."""

import base64
import contextlib
import hashlib
import html
import json
import re
import secrets

import httpx

from tests.keycloak.server import REALM

FRONTEND = "twbilling-frontend"


def claims_of(token):
    payload = token.split(".")[1]
    return json.loads(base64.urlsafe_b64decode(payload + "=" * (-len(payload) % 4)))


class Realm:
    def __init__(self, server):
        self.server = server
        self.password = secrets.token_hex(8)
        self.http = httpx.Client(base_url=server.url, timeout=60, trust_env=False)

    def request(self, method, path, body=None):
        """The administrator's token lasts a minute, so a 401 renews it."""
        reply = self.http.request(method, path, json=body)
        if reply.status_code == 401:
            form = {"grant_type": "password", "client_id": "admin-cli", "username": "admin"}
            grant = self.http.post(
                "/realms/master/protocol/openid-connect/token",
                data=form | {"password": self.server.admin_password},
            )
            self.http.headers["authorization"] = f"Bearer {grant.json()['access_token']}"
            reply = self.http.request(method, path, json=body)
        return reply

    def admin(self, method, path, body=None):
        """The id of what was created, or else the reply's JSON."""
        reply = self.request(method, f"/admin/realms/{REALM}{path}", body)
        assert reply.is_success, f"{method} {path}: {reply.status_code} {reply.text}"
        if reply.status_code == 201:
            return reply.headers["location"].rpartition("/")[2]
        return reply.json() if reply.content else None

    def client_path(self, client_id):
        return "/clients/" + self.admin("GET", f"/clients?clientId={client_id}")[0]["id"]

    def scope_path(self, name):
        scopes = self.admin("GET", "/client-scopes")
        return "/client-scopes/" + next(scope["id"] for scope in scopes if scope["name"] == name)

    def mapper_path(self, name, owner_path=None):
        models = f"{owner_path or self.client_path(FRONTEND)}/protocol-mappers/models"
        return f"{models}/" + next(m["id"] for m in self.admin("GET", models) if m["name"] == name)

    def add_organization(self, alias, **attributes):
        body = {"name": alias, "alias": alias, "domains": [{"name": f"{alias}.example"}]}
        return self.admin("POST", "/organizations", body | {"attributes": attributes})

    def add_user(self, name, organization_ids, roles):
        profile = {"username": name, "firstName": name, "lastName": "Test", "email": f"{name}@users.example"}
        credentials = [{"type": "password", "value": self.password}]
        user_id = self.admin("POST", "/users", profile | {"enabled": True, "credentials": credentials})
        for organization_id in organization_ids:
            self.admin("POST", f"/organizations/{organization_id}/members", user_id)
        audience = self.client_path("twbilling")
        granted = [self.admin("GET", f"{audience}/roles/{role}") for role in roles]
        self.admin("POST", f"/users/{user_id}/role-mappings{audience}", granted)
        return user_id

    @contextlib.contextmanager
    def changed(self, path, field, changes):
        """Changes some of an object's `config` or `attributes` for a while."""
        before = self.admin("GET", path)
        self.admin("PUT", path, before | {field: before[field] | changes})
        try:
            yield
        finally:
            self.admin("PUT", path, before | {field: dict.fromkeys(changes, "") | before[field]})

    def authorize(self, browser, scope, client_id=FRONTEND, **parameters):
        query = {"client_id": client_id, "response_type": "code", "scope": scope}
        query |= {"redirect_uri": f"{self.server.frontend_url}/"} | parameters
        return browser.get(f"{self.server.issuer}/protocol/openid-connect/auth", params=query)

    def sign_in(self, name, scope="openid organization:*", client_id=FRONTEND, choice=None):
        """The token reply after the login pages, by authorization code with PKCE."""
        verifier = secrets.token_urlsafe(48)
        challenge = base64.urlsafe_b64encode(hashlib.sha256(verifier.encode()).digest()).decode().rstrip("=")
        answers = {"username": name, "password": self.password, "kc.org": choice}
        with httpx.Client(timeout=60, trust_env=False) as browser:
            page = self.authorize(
                browser, scope, client_id, code_challenge=challenge, code_challenge_method="S256"
            )
            for _ in range(3):  # name, password, and perhaps the choice of organization
                if page.is_redirect:
                    break
                action = re.search(r'<form[^>]* action="([^"]+)"', page.text)
                assert action, page.text
                # Browsers send Secure cookies to loopback over plain HTTP; httpx does not.
                for cookie in browser.cookies.jar:
                    cookie.secure = False
                form = {field: value for field, value in answers.items() if f'name="{field}"' in page.text}
                page = browser.post(html.unescape(action[1]), data=form)
            assert "code=" in page.headers.get("location", ""), page.headers.get("location", page.text)
            grant = {
                "grant_type": "authorization_code",
                "client_id": client_id,
                "code": httpx.URL(page.headers["location"]).params["code"],
                "code_verifier": verifier,
                "redirect_uri": f"{self.server.frontend_url}/",
            }
            return browser.post(self.server.token_url, data=grant).raise_for_status().json()

    def token(self, name, **options):
        return self.sign_in(name, **options)["access_token"]

"""A token issuer laid out like a Keycloak realm, which mints whatever token a test asks for."""

import time
import uuid

from joserfc import jws
from joserfc.jwk import JWKRegistry
from starlette.applications import Starlette
from starlette.responses import JSONResponse
from starlette.routing import Route

from tests.standins.server import StandInServer
from twbilling.core.jsonio import dump_json

REALM = "/realms/test"
DISCOVERY = f"{REALM}/.well-known/openid-configuration"
CERTS = f"{REALM}/protocol/openid-connect/certs"

_KEY_KINDS = {
    "ES256": ("EC", "P-256"),
    "ES384": ("EC", "P-384"),
    "ES512": ("EC", "P-521"),
    "EdDSA": ("OKP", "Ed25519"),
}


def new_key(algorithm="RS256", use="sig"):
    kind, size = _KEY_KINDS.get(algorithm, ("RSA", 2048))
    return JWKRegistry.generate_key(kind, size, {"alg": algorithm, "use": use}, auto_kid=True)


# Made once, as RSA keys are slow to make.
_SIGNING_KEY, _ENCRYPTION_KEY = new_key(), new_key("RSA-OAEP", "enc")


class OidcStandIn(StandInServer):
    audience = "twbilling"

    def __init__(self):
        super().__init__(Starlette(routes=[Route(DISCOVERY, self._discovery), Route(CERTS, self._certs)]))
        self.signing_key = _SIGNING_KEY
        self.encryption_key = _ENCRYPTION_KEY
        self.published = [key.as_dict(private=False) for key in (_ENCRYPTION_KEY, _SIGNING_KEY)]
        self.discovery_overrides = {}

    @property
    def issuer(self):
        return self.url + REALM

    @property
    def key_fetches(self):
        return self.calls.count(("GET", CERTS))

    def env(self):
        return {"TWBILLING_OIDC_ISSUER": self.issuer, "TWBILLING_OIDC_AUDIENCE": self.audience}

    def claims(self, organization=None, roles=("billing.view",), **overrides):
        """An access token's claims. A claim given as None is left out."""
        now = int(time.time())
        claims = {
            "iss": self.issuer,
            "aud": [self.audience, "account"],
            "azp": "frontend",
            "typ": "Bearer",
            "sub": "user-1",
            "jti": str(uuid.uuid4()),
            "iat": now,
            "exp": now + 300,
            "organization": organization,
            "resource_access": {self.audience: {"roles": list(roles)}} if roles else None,
        }
        return {name: value for name, value in (claims | overrides).items() if value is not None}

    def token(self, organization=None, roles=("billing.view",), **claim_overrides):
        return self.sign(self.claims(organization, roles, **claim_overrides))

    def sign(self, payload, key=None, **header_overrides):
        """Signs claims or raw bytes, even with an algorithm or a key that is not meant for it."""
        key = key or self.signing_key
        header = {"alg": key.get("alg"), "typ": "JWT", "kid": key.kid} | header_overrides
        header = {name: value for name, value in header.items() if value is not None}
        if key.get("alg") != header["alg"]:
            bare = key.as_dict(private=True)
            key = JWKRegistry.import_key({name: bare[name] for name in bare if name not in ("alg", "use")})
        body = payload if isinstance(payload, bytes) else dump_json(payload)
        return jws.serialize_compact(header, body, key, algorithms=[header["alg"]])

    def rotate(self, algorithm="ES256"):
        """A new key signs from now on. The old one, which is returned, verifies until it is removed."""
        old, self.signing_key = self.signing_key, new_key(algorithm)
        self.published.append(self.signing_key.as_dict(private=False))
        return old

    def remove(self, key):
        self.published = [entry for entry in self.published if entry["kid"] != key.kid]

    async def _discovery(self, request):
        return JSONResponse({"issuer": self.issuer, "jwks_uri": self.url + CERTS} | self.discovery_overrides)

    async def _certs(self, request):
        return JSONResponse({"keys": self.published})

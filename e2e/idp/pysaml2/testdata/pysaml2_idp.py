"""pysaml2 as a test IdP on loopback. It signs one user in without asking.

Usage: pysaml2_idp.py DIR PORT BINDING

DIR holds idp.key and idp.crt, and sp.xml by the time of the first login.
BINDING is the only one offered. Every message from the service provider must
be signed; a refusal is a page that begins with "IdP refused".
"""

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache, partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from unittest.mock import patch
from urllib.parse import parse_qsl, urlsplit

from saml2 import BINDING_HTTP_POST, BINDING_HTTP_REDIRECT
from saml2.config import IdPConfig
from saml2.metadata import entity_descriptor
from saml2.saml import AUTHN_PASSWORD_PROTECTED, NAME_FORMAT_URI, NAMEID_FORMAT_PERSISTENT, NameID
from saml2.server import Server
from saml2.sigver import pre_encryption_part, verify_redirect_signature
from saml2.xmldsig import DIGEST_SHA256, SIG_RSA_SHA256

DIR, PORT, BINDING = Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3]
BASE = f"http://127.0.0.1:{PORT}"
ATTRIBUTES = {"mail": ["carol@example.org"], "displayName": ["Carol Núñez"], "isMemberOf": ["acme:admin", "acme:staff"]}

Fields = dict[str, str]


def configuration(sp_metadata: list[str]) -> IdPConfig:
    return IdPConfig().load({
        "entityid": f"{BASE}/metadata",
        "key_file": str(DIR / "idp.key"),
        "cert_file": str(DIR / "idp.crt"),
        "metadata": {"inline": sp_metadata},
        "service": {"idp": {
            "endpoints": {
                "single_sign_on_service": [(f"{BASE}/sso", BINDING)],
                "single_logout_service": [(f"{BASE}/slo", BINDING)],
            },
            "want_authn_requests_signed": True,
            "signing_algorithm": SIG_RSA_SHA256,
            "digest_algorithm": DIGEST_SHA256,
            "policy": {"default": {"lifetime": {"minutes": 5}, "name_form": NAME_FORMAT_URI}},
        }},
    })


def idp() -> Server:
    return server_for((DIR / "sp.xml").read_text())


@cache
def server_for(sp_metadata: str) -> Server:
    config = configuration([sp_metadata])
    # With this on, pysaml2 demands an XML signature, which the Redirect binding does not have.
    config.setattr("idp", "want_authn_requests_signed", BINDING == BINDING_HTTP_POST)
    return Server(config=config)


def sp() -> str:
    return idp().metadata.service_providers()[0]


def user() -> NameID:
    return NameID(text="carol", format=NAMEID_FORMAT_PERSISTENT, name_qualifier=f"{BASE}/metadata",
                  sp_name_qualifier=sp(), sp_provided_id="c-17")


def check_query_signature(fields: Fields) -> None:
    if BINDING != BINDING_HTTP_REDIRECT:
        return
    certificates = idp().metadata.certs(sp(), "spsso", "signing")
    if not any(verify_redirect_signature(fields, idp().sec.sec_backend, cert) for cert in certificates):
        raise ValueError("the query's signature is wrong")


@contextmanager
def use_aes() -> Iterator[None]:
    """pysaml2 encrypts with 3DES, and has no setting for it."""
    template = partial(pre_encryption_part, msg_enc="http://www.w3.org/2009/xmlenc11#aes256-gcm")
    encrypt = partial(idp().sec.encrypt_assertion, key_type="aes-256")
    with patch("saml2.entity.pre_encryption_part", template), patch.object(idp().sec, "encrypt_assertion", encrypt):
        yield


class Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        self.serve(urlsplit(self.path).query)

    def do_POST(self) -> None:
        self.serve(self.rfile.read(int(self.headers["Content-Length"])).decode())

    def serve(self, query: str) -> None:
        routes = {"/metadata": self.metadata, "/sso": self.sso, "/tile": self.tile, "/slo": self.slo, "/logout": self.logout}
        route = routes.get(urlsplit(self.path).path)
        if route is None:
            return self.send_error(404)
        try:
            route(dict(parse_qsl(query)))
        except Exception as error:
            traceback.print_exc()
            self.reply(400, "text/plain", f"IdP refused: {error!r}")

    def metadata(self, _: Fields) -> None:
        self.reply(200, "application/xml", str(entity_descriptor(configuration([]))))

    def sso(self, fields: Fields) -> None:
        check_query_signature(fields)
        request = idp().parse_authn_request(fields["SAMLRequest"], BINDING).message
        self.sign_in(request.id, idp().response_args(request)["destination"], fields)

    def tile(self, fields: Fields) -> None:
        self.sign_in(None, idp().metadata.assertion_consumer_service(sp(), BINDING_HTTP_POST)[0]["location"], fields)

    def sign_in(self, request_id: str | None, acs: str, fields: Fields) -> None:
        """The fields "sign" (assertion, response or both) and "encrypt" (aes or 3des) shape the answer."""
        sign = fields.get("sign", "both")
        with use_aes() if fields.get("encrypt") == "aes" else nullcontext():
            response = idp().create_authn_response(
                ATTRIBUTES, request_id, acs, sp(), name_id=user(), authn={"class_ref": AUTHN_PASSWORD_PROTECTED},
                sign_assertion=sign != "response", sign_response=sign != "assertion", encrypt_assertion="encrypt" in fields)
        self.send(BINDING_HTTP_POST, str(response), acs, fields.get("RelayState", ""), is_response=True)

    def logout(self, _: Fields) -> None:
        location = idp().metadata.single_logout_service(sp(), BINDING, "spsso")[0]["location"]
        _, request = idp().create_logout_request(location, sp(), name_id=user(), sign=BINDING == BINDING_HTTP_POST)
        self.send(BINDING, str(request), location, "idp state", is_response=False)

    def slo(self, fields: Fields) -> None:
        check_query_signature(fields)
        if "SAMLResponse" in fields:
            status = idp().parse_logout_request_response(fields["SAMLResponse"], BINDING).response.status
            return self.reply(200, "text/plain", f"Logout ended with {status.status_code.value} for {fields['RelayState']}")
        request = idp().parse_logout_request(fields["SAMLRequest"], BINDING).message
        if request.name_id != user():
            raise ValueError(f"the NameID has changed: {request.name_id}")
        response = idp().create_logout_response(request, [BINDING], sign=BINDING == BINDING_HTTP_POST)
        location = idp().response_args(request, [BINDING])["destination"]
        self.send(BINDING, str(response), location, fields.get("RelayState", ""), is_response=True)

    def send(self, binding: str, xml: str, location: str, relay_state: str, is_response: bool) -> None:
        redirect = binding == BINDING_HTTP_REDIRECT
        http = idp().apply_binding(binding, xml, location, relay_state, response=is_response, sign=redirect, sigalg=SIG_RSA_SHA256)
        if redirect:
            return self.reply(303, "text/plain", "", dict(http["headers"])["Location"])
        self.reply(200, "text/html", http["data"])

    def reply(self, status: int, content_type: str, body: str, location: str = "") -> None:
        self.send_response(status)
        self.send_header("Content-Type", f"{content_type}; charset=utf-8")
        if location:
            self.send_header("Location", location)
        self.end_headers()
        self.wfile.write(body.encode())


if __name__ == "__main__":
    ThreadingHTTPServer(("127.0.0.1", PORT), Handler).serve_forever()

"""The controller image's health check: /healthz, wherever and however the config serves it."""

import http.client
import os
import ssl
import sys
from pathlib import Path

from edgemarket.internal.files import read_document
from edgemarket.internal.settings import Address

_ANY_INTERFACE = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def connect(config: Path) -> http.client.HTTPConnection:
    settings = read_document(config).get("http") or {}
    host, port = Address.parse(settings.get("listen") or "127.0.0.1:7412")
    host = _ANY_INTERFACE.get(host, host)
    if not (tls := settings.get("tls")):
        return http.client.HTTPConnection(host, port, timeout=5)
    # It sends no secret and asks only whether the server answers, so any name will do.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.load_cert_chain(config.parent / tls["cert"], config.parent / tls["key"])
    return http.client.HTTPSConnection(host, port, timeout=5, context=context)


def main() -> str | None:
    try:
        connection = connect(Path(os.environ["EDGEMARKET_CONFIG"]))
        connection.request("GET", "/healthz")
        status = connection.getresponse().status
    except (OSError, ValueError, http.client.HTTPException) as error:
        return f"no answer: {error}"
    return None if status == 200 else f"/healthz answered {status}"


if __name__ == "__main__":
    sys.exit(main())

"""The controller's certificates: checked at start-up, so that a bad one fails there and by name."""

import ssl
from datetime import UTC, datetime

import grpc
from cryptography import x509

from controlplane.runtime.config import ServerTls
from edgemarket.internal.schema import InputError


def http_context(tls: ServerTls, field: str) -> ssl.SSLContext:
    _check_dates(tls, field)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(tls.cert, tls.key, password="")
    except ssl.SSLError:
        message = "is not the certificate's private key, as unencrypted PEM"
        raise InputError.of(f"{field}.key", message) from None
    if tls.client_ca:
        try:
            context.load_verify_locations(tls.client_ca)
        except ssl.SSLError:
            raise InputError.of(f"{field}.client_ca", "holds no PEM certificate") from None
        context.verify_mode = ssl.CERT_REQUIRED
    return context


def grpc_credentials(tls: ServerTls, field: str) -> grpc.ServerCredentials:
    http_context(tls, field)  # gRPC would only say that it cannot bind.
    authority = tls.client_ca.read_bytes() if tls.client_ca else None
    pair = (tls.key.read_bytes(), tls.cert.read_bytes())
    return grpc.ssl_server_credentials([pair], authority, require_client_auth=bool(authority))


def expiry(tls: ServerTls, field: str) -> float:
    """When the certificate runs out, in seconds since 1970."""
    return _certificate(tls, field).not_valid_after_utc.timestamp()


def _certificate(tls: ServerTls, field: str) -> x509.Certificate:
    try:
        return x509.load_pem_x509_certificate(tls.cert.read_bytes())
    except ValueError:
        raise InputError.of(f"{field}.cert", "holds no PEM certificate") from None


def _check_dates(tls: ServerTls, field: str) -> None:
    certificate = _certificate(tls, field)
    start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    if end < datetime.now(UTC):
        raise InputError.of(f"{field}.cert", f"expired on {end:%Y-%m-%d}")
    if start > datetime.now(UTC):
        raise InputError.of(f"{field}.cert", f"is not valid until {start:%Y-%m-%d %H:%M} UTC")

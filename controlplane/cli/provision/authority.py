"""A deployment's own certificate authority."""

import ipaddress
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from edgemarket.internal.schema import InputError

AUTHORITY_DAYS = 3650
CERTIFICATE_DAYS = 365
_CLOCK_SKEW = timedelta(days=1)
_COMMON_NAME_LENGTH = 64


@dataclass(frozen=True)
class Authority:
    certificate: x509.Certificate
    key: ec.EllipticCurvePrivateKey

    @classmethod
    def create(cls) -> "Authority":
        key = ec.generate_private_key(ec.SECP256R1())
        name = _name(f"edgemarket authority {secrets.token_hex(4)}")
        end = datetime.now(UTC) + timedelta(days=AUTHORITY_DAYS)
        draft = _draft(name, key, end, signs_certificates=True).issuer_name(name)
        return cls(draft.sign(key, hashes.SHA256()), key)

    @classmethod
    def load(cls, folder: Path) -> "Authority":
        certificate, key_file = read_certificate(folder / "ca.crt"), folder / "ca.key"
        try:
            key = serialization.load_pem_private_key(key_file.read_bytes(), None)
        except (OSError, ValueError, TypeError):
            key = None
        if not isinstance(key, ec.EllipticCurvePrivateKey) or (
            key.public_key() != certificate.public_key()
        ):
            raise InputError.of("", "should hold the authority's key, as PEM", str(key_file))
        if (end := certificate.not_valid_after_utc) < datetime.now(UTC):
            raise InputError.of("", f"expired on {end:%Y-%m-%d}", str(folder / "ca.crt"))
        return cls(certificate, key)

    def files(self) -> dict[str, str]:
        return self.trust() | {"ca.key": _key_pem(self.key)}

    def trust(self) -> dict[str, str]:
        return {"ca.crt": _pem(self.certificate)}

    def issue(
        self, name: str, hosts: Sequence[str] = (), days: float = CERTIFICATE_DAYS
    ) -> dict[str, str]:
        """A new key and its certificate. Only one with `hosts` can act as a server."""
        key = ec.generate_private_key(ec.SECP256R1())
        end = min(datetime.now(UTC) + timedelta(days=days), self.certificate.not_valid_after_utc)
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key())
        draft = _draft(_name(name), key, end, signs_certificates=False)
        draft = draft.issuer_name(self.certificate.subject).add_extension(issuer, critical=False)
        uses = [ExtendedKeyUsageOID.CLIENT_AUTH]
        if hosts:
            uses.append(ExtendedKeyUsageOID.SERVER_AUTH)
            names = x509.SubjectAlternativeName(map(_host, hosts))
            draft = draft.add_extension(names, critical=False)
        draft = draft.add_extension(x509.ExtendedKeyUsage(uses), critical=False)
        return {"tls.key": _key_pem(key), "tls.crt": _pem(draft.sign(self.key, hashes.SHA256()))}


def read_certificate(path: Path) -> x509.Certificate:
    try:
        return x509.load_pem_x509_certificate(path.read_bytes())
    except (OSError, ValueError):
        raise InputError.of("", "should hold a PEM certificate", str(path)) from None


def hosts_of(certificate: x509.Certificate) -> list[str]:
    return [
        str(name.value)
        for extension in certificate.extensions
        if isinstance(extension.value, x509.SubjectAlternativeName)
        for name in extension.value
    ]


def _draft(
    subject: x509.Name, key: ec.EllipticCurvePrivateKey, end: datetime, signs_certificates: bool
) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(
        digital_signature=not signs_certificates,
        key_cert_sign=signs_certificates,
        crl_sign=signs_certificates,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    constraints = x509.BasicConstraints(signs_certificates, 0 if signs_certificates else None)
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(min(end, datetime.now(UTC)) - _CLOCK_SKEW)
        .not_valid_after(end)
        .add_extension(constraints, critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _name(text: str) -> x509.Name:
    short = text.encode()[:_COMMON_NAME_LENGTH].decode(errors="ignore")
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, short)])


def _host(text: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(text))
    except ValueError:
        return x509.DNSName(text)


def _pem(certificate: x509.Certificate) -> str:
    return certificate.public_bytes(serialization.Encoding.PEM).decode()


def _key_pem(key: ec.EllipticCurvePrivateKey) -> str:
    plain = (serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return key.private_bytes(serialization.Encoding.PEM, *plain).decode()

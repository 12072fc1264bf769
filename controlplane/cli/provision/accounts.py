"""Accounts in Mosquitto's password file and ACL. Lines that an operator has added are kept."""

import base64
import hashlib
import itertools
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from controlplane.cli.provision import private_files
from edgemarket.internal import topics

_ITERATIONS = 101
"""Mosquitto's own figure. A password is 256 random bits, so more would only slow connections."""
_PLAIN_LENGTH = 100


def plain(name: str) -> str:
    """An id as one word that is safe as a file name and a user name. No two ids share one."""
    word = quote(name, safe="")
    if word.startswith((".", "-")):
        word = f"%{ord(word[0]):02X}{word[1:]}"
    if len(word) > _PLAIN_LENGTH:
        word = f"{word[: _PLAIN_LENGTH - 33]}={hashlib.sha256(name.encode()).hexdigest()[:32]}"
    return word


@dataclass(frozen=True)
class Account:
    user: str
    reads: Sequence[topics.Topic]
    writes: Sequence[topics.Topic]


def node_account(pool: str, node: str) -> Account:
    sent = [topics.Topic(pool, node, kind) for kind in (topics.REPORT, topics.FAREWELL)]
    desired = [topics.Topic(pool, node, topics.DESIRED)]
    return Account(f"{plain(node)}@{plain(pool)}", reads=desired, writes=sent)


def controller_account() -> Account:
    any_node = node_account("+", "+")
    return Account("controller", reads=any_node.writes, writes=any_node.reads)


def exists(folder: Path, user: str) -> bool:
    return any(line.startswith(f"{user}:") for line in _lines(folder / "passwords"))


def add(folder: Path, account: Account, password: str) -> None:
    # In `topic` lines, unlike `pattern` lines, spaces and % are plain text.
    rules = [f"topic read {topic}" for topic in account.reads]
    rules += [f"topic write {topic}" for topic in account.writes]
    acl = [*_acl_without(folder, account.user), f"user {account.user}", *rules, ""]
    passwords = [*_lines(folder / "passwords"), f"{account.user}:{_hashed(password)}"]
    private_files.write(folder, {"acl": _text(acl), "passwords": _text(passwords)})


def remove(folder: Path, user: str) -> None:
    passwords = [line for line in _lines(folder / "passwords") if not line.startswith(f"{user}:")]
    acl = _acl_without(folder, user)
    private_files.write(folder, {"passwords": _text(passwords), "acl": _text(acl)})


def _acl_without(folder: Path, user: str) -> list[str]:
    lines = _lines(folder / "acl")
    while f"user {user}" in lines:
        start = lines.index(f"user {user}")
        block = itertools.takewhile(lambda line: line.split()[:1] != ["user"], lines[start + 1 :])
        others = list(block)
        kept = [line for line in others if line.split()[:1] not in ([], ["topic"])]
        lines[start : start + 1 + len(others)] = kept
    return lines


def _hashed(password: str) -> str:
    """As mosquitto_passwd 2 writes it: PBKDF2 with SHA-512."""
    salt = secrets.token_bytes(12)
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _ITERATIONS)
    return f"$7${_ITERATIONS}${base64.b64encode(salt).decode()}${base64.b64encode(digest).decode()}"


def _lines(path: Path) -> list[str]:
    """Split at newlines only: an id may hold characters that Unicode counts as line breaks."""
    text = path.read_text(encoding="utf-8") if path.exists() else ""
    return text.removesuffix("\n").split("\n") if text else []


def _text(lines: Sequence[str]) -> str:
    return "".join(f"{line}\n" for line in lines)

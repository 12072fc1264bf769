"""Changes to a scenario's plain document, by paths such as `nodes.vcpus` or `nodes[n1].vcpus`.

A step into a list reaches every entry, or the one whose id stands in brackets.
"""

import re
from typing import Any

from edgemarket.internal import documents
from edgemarket.internal.schema import InputError, suggestion

_STEP = re.compile(r"([^.\[\]]+)(?:\[([^\]]+)\])?")
_PATH = re.compile(rf"(?:{_STEP.pattern}\.)*[^.\[\]]+")

Document = dict[str, Any]


def assignment(flag: str, text: str) -> tuple[str, list[Any]]:
    """The path and the values in `PATH=VALUE,VALUE`. Each value is YAML."""
    path, _, listed = text.partition("=")
    if not (_PATH.fullmatch(path.strip()) and listed.strip()):
        raise InputError.of(flag, f"should look like nodes.vcpus=16, got {text!r}")
    try:
        values = documents.load(f"[{listed.encode(errors='replace').decode()}]")
    except InputError as error:
        raise InputError.of(f"{flag} {path}", error.violations[0].message) from None
    if not (isinstance(values, list) and values):
        raise InputError.of(f"{flag} {path}", f"should be given a value, got {listed!r}")
    return path.strip(), values


def set_field(document: Document, path: str, value: Any) -> None:
    """Whether the field exists is for the scenario's schema to say."""
    holders, name = _holders(document, path)
    for holder in holders:
        holder[name] = value


def scale_field(document: Document, path: str, factor: float) -> None:
    """Multiply the field, or each number in it. A whole number stays whole."""
    holders, name = _holders(document, path)
    for holder in _having(holders, name, path):
        holder[name] = _scaled(holder[name], factor, path)


def _scaled(value: Any, factor: float, path: str) -> Any:
    if isinstance(value, dict):
        return {key: _scaled(inner, factor, path) for key, inner in value.items()}
    if isinstance(value, list):
        return [_scaled(inner, factor, path) for inner in value]
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError.of(path, f"only numbers can be scaled, and it holds {value!r}")
    return round(value * factor) if isinstance(value, int) else value * factor


def _holders(document: Document, path: str) -> tuple[list[Document], str]:
    """The mappings that the last step of `path` is a key of, and that key."""
    *steps, (last, _) = _STEP.findall(path)
    holders = [document]
    for name, wanted in steps:
        values = (holder[name] for holder in _having(holders, name, path))
        reached = [e for value in values for e in (value if isinstance(value, list) else [value])]
        holders = [entry for entry in reached if isinstance(entry, dict)]
        if wanted:
            ids = [str(entry["id"]) for entry in holders if "id" in entry]
            if wanted not in ids:
                raise InputError.of(path, f"no id {wanted!r} in {name}; {suggestion(wanted, ids)}")
            holders = [entry for entry in holders if entry.get("id") == wanted]
        if not holders:
            raise InputError.of(path, f"{name} holds no fields")
    return holders, last


def _having(holders: list[Document], name: str, path: str) -> list[Document]:
    if found := [holder for holder in holders if holder.get(name) is not None]:
        return found
    hint = suggestion(name, {key for holder in holders for key in holder})
    raise InputError.of(path, f"the scenario has no {name!r} there; {hint}")

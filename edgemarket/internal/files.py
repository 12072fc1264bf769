"""The one place where YAML and JSON files become plain data.

YAML scalars stay text until a schema gives them a type, so the ids `no`, `010` and `1.10` stay as
typed and `1e-5` is a number.
"""

import codecs
import contextlib
import fcntl
import json
import os
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from edgemarket.internal.schema import InputError

MAX_FILE_BYTES = 512 * 2**20
MAX_DEPTH = 32
MAX_ALIAS_VALUES = 1_000_000

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NULLS = ("", "~", "null", "Null", "NULL")


def read_document(path: Path) -> Any:
    """The data in a YAML or JSON file. Raises InputError, with the place, if it is neither."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)
        if len(raw) > MAX_FILE_BYTES:
            raise InputError.of("", f"larger than the limit of {MAX_FILE_BYTES >> 20} MiB")
        return _load(_decode(raw), json_only=path.suffix.lower() == ".json")
    except OSError as error:
        raise InputError.of("", f"cannot read: {error.strerror}", str(path)) from None
    except InputError as error:
        raise InputError(error.violations, str(path)) from None


def write_atomically(path: Path, data: bytes) -> None:
    """Replace `path` so that a crash leaves either the old content or the new."""
    draft = path.with_name(f".{path.name}.new")
    with draft.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


@contextlib.contextmanager
def exclusive_folder(folder: Path, field: str) -> Iterator[None]:
    """Create a state folder and keep other processes out of it. A crash frees it."""
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        lock = (folder / "lock").open("w")
    except OSError as error:
        raise InputError.of(field, f"cannot write to {folder}: {error.strerror}") from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError.of(field, f"{folder} is in use by another process") from None
        yield


def _decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return raw.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        message = f"byte 0x{raw[error.start]:02x} is not {error.encoding}; save the file as UTF-8"
        raise InputError.of(f"line {line}", message) from None


def _load(text: str, json_only: bool) -> Any:
    if not text.strip():
        raise InputError.of("", "the file is empty")
    if json_only or text.lstrip().startswith("{"):
        try:
            return json.loads(text, object_pairs_hook=_unique_keys)
        except json.JSONDecodeError as error:
            if json_only:
                place = f"line {error.lineno}, column {error.colno}"
                raise InputError.of(place, f"not valid JSON: {error.msg}") from None
        except RecursionError:
            raise InputError.of("", "nested too deeply") from None
        except InputError:
            raise
        except ValueError:
            raise InputError.of("", "a number has too many digits") from None
    try:
        return _YamlReader(text).document()
    except yaml.MarkedYAMLError as error:
        raise InputError.of(_place(error.problem_mark), f"not YAML: {error.problem}") from None
    except yaml.YAMLError as error:
        raise InputError.of("", f"not YAML: {str(error).splitlines()[0]}") from None


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise InputError.of("", f"duplicate key {key!r}")
    return mapping


def _place(mark: Any) -> str:
    return f"line {mark.line + 1}, column {mark.column + 1}" if mark else ""


class _YamlReader:
    """Builds data from parser events, which bounds nesting and aliases before they cost memory."""

    def __init__(self, text: str) -> None:
        self._events = yaml.parse(text, Loader=getattr(yaml, "CBaseLoader", yaml.BaseLoader))
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._values = 0
        self._aliased = 0

    def document(self) -> Any:
        documents = []
        for event in self._events:
            if isinstance(event, yaml.NodeEvent):
                documents.append((event, self._value(event, depth=0)))
        filled = [(event, value) for event, value in documents if value is not None]
        if len(filled) > 1:
            raise InputError.of(_place(filled[1][0].start_mark), "a file holds one document")
        return filled[0][1] if filled else None

    def _value(self, event: Any, depth: int) -> Any:
        if depth > MAX_DEPTH:
            raise InputError.of(_place(event.start_mark), f"nested over {MAX_DEPTH} deep")
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event)
        before = self._values
        self._values += 1
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            value = None if not event.style and event.value in _NULLS else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = []
            while not isinstance(item := next(self._events), yaml.SequenceEndEvent):
                value.append(self._value(item, depth + 1))
        else:
            value = self._mapping(depth + 1)
        if event.anchor:
            self._anchors[event.anchor] = (value, self._values - before)
        return value

    def _alias(self, event: Any) -> Any:
        if event.anchor not in self._anchors:
            raise InputError.of(_place(event.start_mark), f"unknown anchor {event.anchor!r}")
        value, size = self._anchors[event.anchor]
        self._values += size
        self._aliased += size
        if self._aliased > MAX_ALIAS_VALUES:
            message = f"aliases expand to more than {MAX_ALIAS_VALUES:,} values"
            raise InputError.of(_place(event.start_mark), message)
        return value

    def _mapping(self, depth: int) -> dict[str, Any]:
        own: dict[str, Any] = {}
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            place, key = _place(event.start_mark), self._value(event, depth)
            if not isinstance(key, str):
                raise InputError.of(place, "a key should be text")
            if key in own:
                raise InputError.of(place, f"duplicate key {key!r}")
            own[key] = self._value(next(self._events), depth)
        merged = own.pop("<<", [])
        for defaults in merged if isinstance(merged, list) else [merged]:
            if not isinstance(defaults, dict):
                raise InputError.of(_place(event.start_mark), "'<<' merges mappings only")
            own = defaults | own
        return own

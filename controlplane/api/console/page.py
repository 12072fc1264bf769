"""Joins the files of static/ into one page, which the controller serves and a report is made of.

The scripts are ES modules that share one scope once joined, so their top-level names must differ.
The page's policy allows that one script and that one style sheet, by their hashes.
"""

import base64
import hashlib
import re
from functools import cache
from graphlib import TopologicalSorter
from importlib.resources import files
from string import Template

_STYLES = ("theme.css", "page.css", "controls.css", "lists.css", "figures.css")
_IMPORT = re.compile(r'^import \{[^}]*\} from "\./(\w+\.js)";\n', re.MULTILINE)
_EXPORT = re.compile(r"^export ", re.MULTILINE)


def page(data: bytes | None = None) -> bytes:
    """With `data` from `encode`, a page that shows it. Without, one that follows the controller."""
    filled = Template(_read("index.html")).substitute(
        policy=policy(live=data is None),
        style=_style(),
        script=_script(),
        data="null" if data is None else data.decode(),
    )
    return filled.encode()


@cache
def policy(live: bool) -> str:
    return "; ".join(
        (
            "default-src 'none'",
            f"script-src {_hash(_script())}",
            f"style-src {_hash(_style())}",
            "img-src data:",
            "connect-src 'self'" if live else "connect-src 'none'",
            "base-uri 'none'",
            "form-action 'none'",
            "require-trusted-types-for 'script'",
        )
    )


@cache
def _style() -> str:
    return "\n".join(map(_read, _STYLES))


@cache
def _script() -> str:
    imports: dict[str, list[str]] = {}
    waiting = ["main.js"]
    while waiting:
        if (name := waiting.pop()) not in imports:
            imports[name] = _IMPORT.findall(_read(name))
            waiting += imports[name]
    modules = map(_read, TopologicalSorter(imports).static_order())
    return "\n".join(_EXPORT.sub("", _IMPORT.sub("", module)) for module in modules)


@cache
def _read(name: str) -> str:
    return files(__package__).joinpath("static", name).read_text(encoding="utf-8")


def _hash(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"

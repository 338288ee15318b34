"""The HTML document. Users' text enters it only as JSON, which the scripts show as text nodes."""

import base64
import hashlib
import json
from collections.abc import Mapping
from importlib import resources
from string import Template
from typing import Any

_SCRIPTS = ("dom.js", "axes.js", "charts.js", "map.js", "tables.js", "stream.js", "main.js")


def _asset(name: str) -> str:
    return resources.files("beam_csm._report").joinpath("assets", name).read_text(encoding="utf-8")


def _hash_source(text: str) -> str:
    """The entry in a Content Security Policy that allows exactly this script or style."""
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


def embed(value: Any) -> bytes:
    """JSON that cannot end the script element around it."""
    text = json.dumps(value, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
    return text.replace("<", "\\u003c").encode(errors="backslashreplace")


def render(content: Mapping[str, Any]) -> bytes:
    """The page. Its policy lets our one script and one style run, and nothing load."""
    needs_land = any((stream["plane"] or {}).get("geographic") for stream in content["details"])
    land = _asset("land.js") if needs_land else 'const LAND = "";'
    script = "\n".join(['"use strict";', land, *map(_asset, _SCRIPTS)])
    style = _asset("page.css")
    policy = (
        f"default-src 'none'; script-src {_hash_source(script)}; style-src {_hash_source(style)}; "
        "base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'"
    )
    page = Template(_asset("page.html"))
    data = embed(content).decode()
    return page.substitute(policy=policy, style=style, script=script, data=data).encode()

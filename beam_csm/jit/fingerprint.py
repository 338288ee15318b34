"""A hash of all the source that a kernel can reach.

numba's cache notices a change to a kernel's own file, but not to a function or constant from
another file, which is compiled into the kernel too. So after an upgrade it could run old code.
With this hash in its name, a cached kernel is found only while all of that source is the same.
"""

import hashlib
import re
from functools import cache
from pathlib import Path

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^ *from (beam_csm[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def fingerprint(module: str, also_package: str | None = None) -> str:
    """Covers the module, any other package given, and all of ours that these import."""
    pending = [_path(module), _path("beam_csm.jit.numba_extension")]
    if also_package is not None:
        pending += _path(also_package).with_suffix("").rglob("*.py")
    digests: dict[Path, bytes] = {}
    while pending:
        if (path := pending.pop()) not in digests:
            digests[path], imported = _read(path)
            pending += imported
    return hashlib.sha256(b"".join(sorted(digests.values()))).hexdigest()[:16]


@cache
def _path(module: str) -> Path:
    return _ROOT / f"{module.replace('.', '/')}.py"


@cache
def _read(path: Path) -> tuple[bytes, list[Path]]:
    """Returns a file's digest and the files that it may import. Both are empty if it is missing."""
    try:
        source = path.read_bytes()
    except OSError:
        return b"", []
    imported = []
    for module, names in _IMPORT.findall(source.decode()):
        if _path(module).is_file():
            imported.append(_path(module))
        else:
            imported += [_path(f"{module}.{name}") for name in re.findall(r"\w+", names)]
            imported.append(_path(f"{module}.__init__"))
    return hashlib.sha256(source).digest(), imported

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import beam_csm
from beam_csm.jit import fingerprint
from beam_csm.jit.kernels import kernel
from beam_csm.jit.reference_counts import KernelCompiler

PACKAGE = Path(beam_csm.__file__).parent


def test_a_kernel_runs_where_no_cache_can_be_written():
    # numba finds no place to cache a function without a file, as with read-only folders.
    namespace = {"__name__": "nowhere"}
    exec(compile("def double(x): return 2 * x", "/nowhere/module.py", "exec"), namespace)
    compiled = kernel(namespace["double"])
    assert compiled(21) == 42
    assert isinstance(compiled.dispatcher, numba.core.dispatcher.Dispatcher)


def test_a_cached_kernel_follows_what_it_calls(tmp_path):
    """In a small package of our name, a constant changes two imports away from the kernel."""
    package = tmp_path / "beam_csm"
    package.mkdir()
    (package / "jit").symlink_to(PACKAGE / "jit")
    (package / "__init__.py").touch()
    (package / "middle.py").write_text(
        "from beam_csm.far import FACTOR\nfrom beam_csm.jit.jitable import jitable\n"
        "@jitable\ndef scaled(x): return FACTOR * x\n"
    )
    (package / "near.py").write_text(
        "from beam_csm import (\n    middle,\n)\nfrom beam_csm.jit.kernels import kernel\n"
        "@kernel\ndef entry(x): return middle.scaled(x)\n"
    )
    program = (
        "from beam_csm.near import entry; print(entry(1), len(entry.dispatcher.stats.cache_hits))"
    )

    def value_and_cache_hits(factor):
        (package / "far.py").write_text(f"FACTOR = {factor}")
        command = [sys.executable, "-B", "-c", program]
        return subprocess.check_output(command, cwd=tmp_path, text=True).split()

    assert [value_and_cache_hits(n) for n in (2, 2, 30)] == [["2", "0"], ["2", "1"], ["30", "0"]]


@pytest.mark.parametrize(
    "changed", ["search/thresholds.py", "objectives/base.py", "objectives/log_det/weighted.py"]
)
def test_a_search_follows_its_rules_and_every_objective(monkeypatch, changed):
    read, whole = fingerprint._read, fingerprint.fingerprint.__wrapped__
    arguments = "beam_csm.algorithms.living.search", "beam_csm.objectives"
    before = whole(*arguments)
    monkeypatch.setattr(
        fingerprint,
        "_read",
        lambda path: (b"", read(path)[1]) if path == PACKAGE / changed else read(path),
    )
    assert whole(*arguments) != before


def test_no_files_import_each_other_in_a_circle():
    """It counts imports in functions, behind TYPE_CHECKING, and of a package's own `__init__`."""
    sources = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = {name: set() for name in sources}
    for name, path in sources.items():
        for node in ast.walk(ast.parse(path.read_text())):
            # The cache's fingerprint sees only absolute imports of this form.
            assert not isinstance(node, ast.Import) or "beam_csm" not in node.names[0].name, name
            if isinstance(node, ast.ImportFrom):
                assert not node.level, name
                inner = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[name] |= {each if each in sources else node.module for each in inner}
    graphlib.TopologicalSorter(graph).prepare()


def test_kernels_count_references_plainly_and_other_compiled_code_does_not():
    def sliced(values):
        return values[1:], np.zeros(3)[:2]

    ours, theirs = numba.njit(pipeline_class=KernelCompiler)(sliced), numba.njit(sliced)
    values = np.arange(4.0)
    references = sys.getrefcount(values)
    for compiled, is_atomic in ((ours, False), (theirs, True)):
        rest, _ = compiled(values)
        assert rest.tolist() == [1, 2, 3]
        assert sys.getrefcount(values) > references
        del rest
        assert sys.getrefcount(values) == references
        [code] = compiled.inspect_llvm().values()
        assert ("atomicrmw" in code) == is_atomic
        assert bool(re.search(r"define internal .*@NRT_decref", code)) != is_atomic

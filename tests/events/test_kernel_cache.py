import numba

from beam_csm.jit.kernels import kernel


def test_a_kernel_runs_where_no_cache_can_be_written():
    # numba finds no place to cache a function without a file, as with read-only folders.
    namespace = {}
    exec(compile("def double(x): return 2 * x", "/nowhere/module.py", "exec"), namespace)
    compiled = kernel(namespace["double"])
    assert isinstance(compiled, numba.core.dispatcher.Dispatcher)
    assert compiled(21) == 42

"""Makes a kernel count the references to its arrays without atomic instructions.

The searches pass small arrays from method to method, and numba counts each such reference
atomically, which takes up to half of their time. Kernels hold the GIL, so they need no such care.
"""

from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils, compiler
from numba.core.codegen import JITCodeLibrary

# numba's own functions of these names are weak, so that ours take their place.
_INCREASE, _DECREASE, _FREE = "NRT_incref", "NRT_decref", "NRT_MemInfo_call_dtor"


def _add_counting(module: Any, name: str, step: int) -> None:
    """Defines a function of numba's record of an allocation, whose first word is the count."""
    signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
    function = ir.Function(module, signature, name)
    function.attributes.add("noinline")  # numba finds these calls by name, to drop needless pairs.
    builder, (record,) = ir.IRBuilder(function.append_basic_block()), function.args
    with builder.if_then(cgutils.is_not_null(builder, record), likely=True):
        place = builder.bitcast(record, cgutils.intp_t.as_pointer())
        count = builder.add(builder.load(place), cgutils.intp_t(step))
        builder.store(count, place)
        if step < 0:
            with builder.if_then(cgutils.is_null(builder, count), likely=False):
                builder.call(ir.Function(module, signature, _FREE), [record])
    builder.ret_void()


class _KernelLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        module = self.create_ir_module("reference_counts")
        _add_counting(module, _INCREASE, 1)
        _add_counting(module, _DECREASE, -1)
        self._final_module.link_in(binding.parse_assembly(str(module)))
        super()._optimize_final_module()
        for name in (_INCREASE, _DECREASE):  # A user's compiled code must never be linked to ours.
            self._final_module.get_function(name).linkage = "internal"


class KernelCompiler(compiler.Compiler):
    """numba's compiler, for code that holds the GIL."""

    def __init__(self, typing_context: Any, target: Any, _: Any, *settings: Any) -> None:
        library = _KernelLibrary(target.codegen(), "kernel")
        library.enable_object_caching()
        super().__init__(typing_context, target, library, *settings)

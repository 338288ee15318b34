"""Teaches numba the jitable functions and classes, and compiles kernels."""

import dataclasses
import inspect
import zlib
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any

import numba
from numba.core import compiler, types
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_global
from numba.experimental import structref
from numba.extending import infer_getattr, lower_builtin

from beam_csm.jit.jitable import compiled_body, for_each_jitable
from beam_csm.jit.reference_counts import KernelCompiler

# There is no fast-math: sums keep their order, so results do not depend on the vector width.
# Kernels keep the GIL, since most calls are shorter than handing it to another thread and back.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
_CLASSES: set[type] = set()


def compile_kernel(function: Callable[..., Any]) -> Any:
    """Returns numba's dispatcher, which caches code beside the source or in the user's cache."""
    options: dict[str, Any] = dict(_OPTIONS, pipeline_class=KernelCompiler)
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder is writable, so each process compiles for itself.
        return numba.njit(**options)(function)


@cache
def function_type(function: Callable[..., Any]) -> Any:
    """numba's type of a function that is compiled into the kernel that calls it."""
    return types.Function(_call_template(function))


class _UnlinkedLibrary(JITCodeLibrary):
    """The code of one jitable function, which only the kernel that calls it links and optimises.

    numba would do that for each function, together with all that it calls. In a deep chain of calls
    that takes several times as long, and nothing but the kernel is ever run.
    """

    def finalize(self) -> None:
        self._finalized = True

    def with_callees(self) -> list[Any]:
        return [self, *dict.fromkeys(self._linking_libraries)]


@cache
def _compile(function: Callable[..., Any], argument_types: tuple[Any, ...]) -> Any:
    flags, target = compiler.Flags(), cpu_target.target_context
    for name, value in dict(_OPTIONS, nrt=True, no_compile=True, no_cpython_wrapper=True).items():
        setattr(flags, name, value)
    library = _UnlinkedLibrary(target.codegen(), function.__qualname__)
    contexts, body = (cpu_target.typing_context, target), compiled_body(function)
    return compiler.compile_extra(*contexts, body, argument_types, None, flags, {}, library=library)


@cache
def _call_template(function: Callable[..., Any]) -> Any:
    """Lets compiled code call the function, and returns what types such a call."""

    class Call(AbstractTemplate):
        key, this = function, None  # numba sets `this` to the type of a method's instance.

        def generic(self, arguments: Any, keywords: Any) -> Any:
            instance = () if self.this is None else (self.this,)
            # Without `unliteral`, each constant that is passed would be compiled for anew.
            kinds = (*instance, *map(types.unliteral, arguments))
            signature = _compile(function, kinds).signature.replace(
                pysig=inspect.signature(function)
            )
            return signature.as_method() if instance else signature

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        callee = _compile(function, tuple(signature.args))
        context.add_linking_libs(callee.library.with_callees())
        return context.call_internal(builder, callee.fndesc, signature, arguments)

    return Call


@structref.register
class _DataclassType(types.StructRef):
    """The type of a jitable dataclass in compiled code, given the types of its fields."""

    def __init__(self, instance_class: type, fields: Iterable[tuple[str, Any]]) -> None:
        super().__init__([(name, types.unliteral(kind)) for name, kind in fields])
        self.instance_class = instance_class
        # numba tells types apart by name, and spells that name out in every symbol.
        self.name = f"{instance_class.__name__}_{zlib.crc32(self.name.encode()):x}"


class _Methods(AttributeTemplate):
    """Looks among the methods of a jitable class for an attribute that is not a field."""

    def generic_resolve(self, instance: Any, name: str) -> Any:  # type: ignore[override]
        method = getattr(instance.instance_class, name, None)
        if instance.instance_class in _CLASSES and inspect.isfunction(method):
            return types.BoundFunction(_call_template(method), instance)
        return None


def _register(definition: Any) -> None:
    if not isinstance(definition, type):
        infer_global(definition, function_type(definition))
        return
    _CLASSES.add(definition)
    if dataclasses.is_dataclass(definition):
        names = [field.name for field in dataclasses.fields(definition)]
        structref.define_constructor(definition, partial(_DataclassType, definition), names)


for _owner in (_DataclassType, types.BaseNamedTuple):
    infer_getattr(type("Methods", (_Methods,), {"key": _owner}))
for_each_jitable(_register)

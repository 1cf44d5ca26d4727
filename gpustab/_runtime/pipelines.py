"""Has LLVM optimise and assemble each kernel once, as a whole.

Numba does both for every function, together with all that it calls. The innermost loops would so be
compiled again at each level of calls above them, into machine code that never runs.

Numba has no public hook for this step. Should it rename those used here, its own way holds.
"""

from collections.abc import Iterator
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_HOOKS = "_optimize_final_module", "_get_module_for_linking", "_final_module"


def _defined(module: Any) -> Iterator[Any]:
    return (function for function in module.functions if not function.is_declaration)


class _Part(JITCodeLibrary):
    """Keeps its functions for the kernels that call them, and generates no code."""

    def add_ir_module(self, module: Any) -> None:
        # LLVM would paste all that are called once into one function, which is slow to compile.
        for function in _defined(module):
            if "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        self._for_callers = self._final_module.clone()
        for function in _defined(self._for_callers):
            function.linkage = "linkonce_odr"
        for function in _defined(self._final_module):
            function.linkage = "available_externally"

    def _get_module_for_linking(self) -> Any:
        return self._for_callers


class _Whole(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        # A call passes every field of every array. From a private function, LLVM drops the unused.
        # Not "internal": that keeps its name, and other code's calls would reach this altered copy.
        for function in _defined(self._final_module):
            if function.linkage.name == "linkonce_odr":
                function.linkage = "private"
        super()._optimize_final_module()


class KernelPipeline(Compiler):
    library_class: type = _Whole

    def compile_extra(self, function: Any) -> Any:
        library = JITCodeLibrary(self.state.targetctx.codegen(), function.__qualname__)
        if all(hasattr(library, hook) for hook in _HOOKS):
            self.state.library = self.library_class(library.codegen, library.name)
            self.state.library.enable_object_caching()
        return super().compile_extra(function)


class SubroutinePipeline(KernelPipeline):
    library_class = _Part

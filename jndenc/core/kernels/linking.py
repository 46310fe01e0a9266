"""Compile the helpers of kernels only as far as LLVM IR, which halves the time to compile.

numba would optimise each helper and make machine code of it, and then do both again in every
kernel that inlines it. This uses numba's internals.
"""

from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler


class _Unoptimised(codegen.JITCodeLibrary):
    """A library that keeps its IR for other functions to inline, and emits no code for it."""

    _final_module: Any

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()
        # numba writes to each function's NumbaEnv global, so the emitted module keeps just those.
        variables = self._final_module.global_variables
        names = (variable.name for variable in variables if "NumbaEnv" in variable.name)
        self._final_module = binding.parse_assembly(
            "".join(f'@"{name}" = common global i8* null\n' for name in names)
        )
        super()._finalize_final_module()


class ForInlining(compiler.Compiler):
    """Compiles a helper."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Unoptimised(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


class ForRunning(compiler.Compiler):
    """Compiles a kernel. numba's own helpers, such as that for `np.empty`, also stop at IR."""

    def compile_extra(self, function: Any) -> Any:
        generator = self.state.targetctx.codegen()
        self.state.library = codegen.JITCodeLibrary(generator, function.__qualname__)
        self.state.library.enable_object_caching()
        # numba compiles under one lock, so no other thread sees the changed class.
        original = generator._library_class
        generator._library_class = _Unoptimised
        try:
            return super().compile_extra(function)
        finally:
            generator._library_class = original

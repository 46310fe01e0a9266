"""Compile the helpers of kernels only as far as LLVM's text, which halves the time to compile.

numba would optimise each helper and make machine code of it, and then do both again in every
kernel that inlines it. This uses numba's internals.
"""

from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler


class _Unoptimised(codegen.JITCodeLibrary):
    _final_module: Any

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()
        # numba writes to each function's environment variable, so those alone must exist.
        names = (v.name for v in self._final_module.global_variables if "NumbaEnv" in v.name)
        self._final_module = binding.parse_assembly(
            "".join(f'@"{name}" = common global i8* null\n' for name in names)
        )
        super()._finalize_final_module()


class ForInlining(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Unoptimised(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


class ForRunning(compiler.Compiler):
    """numba's own helpers, such as that for `np.empty`, are only inlined too."""

    def compile_extra(self, function: Any) -> Any:
        generator = self.state.targetctx.codegen()
        self.state.library = codegen.JITCodeLibrary(generator, function.__qualname__)
        self.state.library.enable_object_caching()
        # numba compiles under one lock, so no other code sees this.
        usual, generator._library_class = generator._library_class, _Unoptimised
        try:
            return super().compile_extra(function)
        finally:
            generator._library_class = usual

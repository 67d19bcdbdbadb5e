"""A step of compilation that lets a user's function write a matrix as nested lists.

Numba gives all rows of `np.array([[0, 0], [0, 1.0]])` one type, and fails where one has only
integers. It has no such trouble with nested tuples, which also need no memory.
"""

from collections import Counter
from typing import Any

from numba.core import ir
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.untyped_passes import IRProcessing

_MAKERS = ("array", "asarray")


def _name_of(called: Any) -> str:
    if isinstance(called, ir.Expr):
        return str(called.attr) if called.op == "getattr" else ""
    return str(getattr(called, "name", ""))


@register_pass(mutates_CFG=False, analysis_only=False)
class _ListsToTuples(FunctionPass):  # type: ignore[misc]
    _name = "fastkm_lists_to_tuples"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        statements = [
            statement for block in state.func_ir.blocks.values() for statement in block.body
        ]
        mentions = Counter(
            variable.name for statement in statements for variable in statement.list_vars()
        )
        values = {x.target.name: x.value for x in statements if isinstance(x, ir.Assign)}

        def convert(variable: Any) -> None:
            value = values.get(variable.name)
            # A list that is mentioned only where it is made and where it is used is never changed.
            if getattr(value, "op", "") == "build_list" and mentions[variable.name] == 2:
                value.op = "build_tuple"  # type: ignore[union-attr]
                for item in value.items:  # type: ignore[union-attr]
                    convert(item)

        for value in values.values():
            if getattr(value, "op", "") == "call" and value.args:
                called = values.get(value.func.name)
                if _name_of(called) in _MAKERS:
                    convert(value.args[0])
        return True


class WithTupleLiterals(CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.add_pass_after(_ListsToTuples, IRProcessing)
        pipeline.finalize()
        return [pipeline]

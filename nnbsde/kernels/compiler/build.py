"""Writes every kernel, and compiles them together for one processor."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import binding, ir

from nnbsde.kernels.compiler.arrays import COPIES, COPY_SIGNATURE
from nnbsde.kernels.compiler.control import DONE
from nnbsde.kernels.compiler.signature import Arguments, variants
from nnbsde.kernels.compiler.threads import KERNEL, write_in_parts
from nnbsde.kernels.compiler.values import FUNCTION, WHOLE, Function, Value


def machine_code(kernels: Iterable[Callable[..., None]], machine: Any, features: str) -> bytes:
    """An object file for LLVM's target `machine`. It calls no library."""
    # The sums take half of the vector registers. With more, LLVM keeps some of them in memory.
    module, n_sums = ir.Module(), 8 if "+avx512f" in features.split(",") else 2
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    for copy in COPIES:
        function = ir.Function(module, COPY_SIGNATURE, copy.__name__)
        function.linkage = "internal"
        function.attributes.add("noinline")
        with _writing(function, n_sums):
            copy(*function.args[:2], *map(Value, function.args[2:]))
    for kernel in kernels:
        for name, kinds in variants(kernel):
            function = ir.Function(module, KERNEL, name)
            with _writing(function, n_sums):
                kernel(*map(Arguments(function.args[0]).read, kinds))
    write_in_parts(module)
    parsed = binding.parse_assembly(str(module))
    parsed.verify()
    _optimise(parsed, machine)
    return machine.emit_object(parsed)


@contextmanager
def _writing(function: Any, n_sums: int) -> Iterator[None]:
    prologue, body = (ir.IRBuilder(function.append_basic_block()) for _ in range(2))
    start, (_, buffer, capacity, *_) = body.block, function.args
    written = Function(body, prologue, buffer, Value(capacity), Value(WHOLE(0)), n_sums)
    token = FUNCTION.set(written)
    try:
        yield
    finally:
        FUNCTION.reset(token)
    body.ret(WHOLE(DONE))
    if function.ftype == KERNEL and not written.is_shared:
        with prologue.if_then(prologue.icmp_signed(">", function.args[-2], WHOLE(0))):
            prologue.ret(WHOLE(DONE))
    prologue.branch(start)


def _optimise(module: Any, machine: Any) -> None:
    """The code is in vectors already, so a few passes gain all that LLVM's whole pipeline does."""
    passes = binding.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.add_loop_rotate_pass()
    passes.add_new_gvn_pass()
    options = binding.create_pipeline_tuning_options(speed_level=2)
    passes.run(module, binding.create_pass_builder(machine, options))

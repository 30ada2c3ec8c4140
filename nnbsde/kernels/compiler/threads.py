"""Writes the code that runs the parts of one kernel's call on OpenMP's threads."""

from typing import Any

from llvmlite import ir

from nnbsde.kernels.compiler.control import DONE
from nnbsde.kernels.compiler.values import BITS, FLOAT, POINTER, WHOLE
from nnbsde.kernels.encoding import IN_PARTS

# Its arguments, a buffer, the buffer's capacity, which part to do, and how many there are.
KERNEL = ir.FunctionType(WHOLE, [POINTER, POINTER, WHOLE, WHOLE, WHOLE])
_WORKER = ir.FunctionType(ir.VoidType(), [POINTER])
_LAUNCHER = ir.FunctionType(ir.VoidType(), [POINTER, POINTER, BITS, BITS])  # GOMP_parallel
_CALL = [KERNEL.as_pointer(), POINTER, POINTER, WHOLE, WHOLE]  # as KERNEL's, without the part
_JOB = ir.LiteralStructType([*_CALL, WHOLE, WHOLE])  # then the next part, and the worst outcome
_FIELDS = [[BITS(0), BITS(i)] for i in range(len(_JOB))]


def write_in_parts(module: Any) -> None:
    """A function of the launcher and a `_CALL`, whose buffer has that capacity for each part."""
    signature = ir.FunctionType(WHOLE, [_LAUNCHER.as_pointer(), *_CALL])
    function = ir.Function(module, signature, IN_PARTS)
    (launch, *call), code = function.args, ir.IRBuilder(function.append_basic_block())
    job = code.alloca(_JOB)
    fields = [code.gep(job, index) for index in _FIELDS]
    for value, field in zip([*call, WHOLE(0), WHOLE(DONE)], fields, strict=True):
        code.store(value, field)
    code.call(launch, [_worker(module), job, code.trunc(call[-1], BITS), BITS(0)])
    code.ret(code.load(fields[-1], typ=WHOLE))


def _worker(module: Any) -> Any:
    """Each thread takes parts until none is left, so any number of threads does them all."""
    function = ir.Function(module, _WORKER, "take_parts")
    start, take, work, end = (function.append_basic_block() for _ in range(4))
    code = ir.IRBuilder(start)
    *call, following, outcome = (code.gep(*function.args, i, source_etype=_JOB) for i in _FIELDS)
    kernel, arguments, buffer, capacity, n_parts = (
        code.load(field, typ=kind) for field, kind in zip(call, _CALL, strict=True)
    )
    code.branch(take)
    code.position_at_end(take)
    part = code.atomic_rmw("add", following, WHOLE(1), "monotonic")
    code.cbranch(code.icmp_signed("<", part, n_parts), work, end)
    code.position_at_end(work)
    own = code.gep(buffer, [code.mul(part, capacity)], source_etype=FLOAT)
    found = code.call(kernel, [arguments, own, capacity, part, n_parts])
    code.atomic_rmw("umax", outcome, found, "monotonic")  # without a sign, UNSUITED is the largest
    code.branch(take)
    code.position_at_end(end)
    code.ret_void()
    return function

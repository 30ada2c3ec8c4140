"""How a call reaches a kernel: by its variant's name, with its arguments in words of 8 bytes.

Each argument starts with a tag. A number's value follows. A tensor's tag includes its number of
axes, and its address, sizes and strides follow.
"""

from collections.abc import Iterable

NUMBER, OTHER = 0, 100
TENSORS = {"float32": 200, "float64": 300, "bool": 400}
IN_PARTS = "in_parts"  # the name of the function that shares a call among threads


def variant_name(kernel: str, classes: Iterable[str]) -> str:
    return "_".join([kernel, *classes])

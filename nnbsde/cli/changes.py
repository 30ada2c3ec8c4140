"""Changes to a contract's terms, as they are typed: parameters.coupon=3 or market=FILE."""

from collections.abc import Sequence
from typing import Any

import yaml

from nnbsde.errors import InputError


def typed_changes(arguments: Sequence[str]) -> dict[str, Any]:
    """For the actions that Hydra does not run."""
    changes: dict[str, Any] = {}
    for argument in arguments:
        key, has_value, text = argument.partition("=")
        if not has_value or not text:
            raise InputError(f"{argument!r} is no change; write KEY=VALUE, with no spaces")
        try:
            value = yaml.load(text, yaml.BaseLoader) if text[0] in "[{" else text
        except yaml.YAMLError:
            raise InputError(f"cannot read {argument}; close its brackets") from None
        *path, last = key.split(".")
        node = changes
        for part in path:
            if not isinstance(node := node.setdefault(part, {}), dict):
                raise InputError(f"{key} and {part} are both changed; keep one")
        node[last] = value
    return changes

"""Reads a YAML file as text values, with the line of each."""

import re
from collections import ChainMap
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from nnbsde.errors import InputError
from nnbsde.finance.terms.fields import folded, keyword, tidy
from nnbsde.finance.terms.files.text import decoded, read_bytes

_DEEPEST_YAML, _LONG_YAML = 20, 100_000


class _TextConstructor(yaml.constructor.BaseConstructor):
    """Leaves every value as text, so that NO stays a name and 010 is not octal."""

    def construct_scalar(self, node: Any) -> Any:
        empty = not node.style and node.value in ("", "~", "null")
        return None if empty else node.value

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        own: dict[Any, Any] = {}
        inherited: dict[Any, Any] = {}
        for key, entry in node.value:
            value = self.construct_object(entry, deep=True)
            name = key.value if isinstance(key, yaml.ScalarNode) else None
            merged = value if isinstance(value, list) else [value]
            if name == "<<" and all(isinstance(each, dict) for each in merged):
                inherited |= ChainMap(*merged)  # in a list, the first that has a key gives it
            elif name is None or name in own:
                problem = f"{name!r} is given twice" if name else "a key must be plain text"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            else:
                own[name] = value
        return inherited | own


class _Loader(yaml.BaseLoader):
    def check_plain(self) -> bool:
        """YAML reserves a leading backtick and gives it no meaning. A formula can start so."""
        return bool(self.peek() == "`" or super().check_plain())


def _loader_for(text: str) -> Any:
    """Python's parser takes seconds for each megabyte. The one in C words its errors less well."""
    is_long = len(text) > _LONG_YAML and "`" not in text
    return yaml.CBaseLoader if is_long and yaml.__with_libyaml__ else _Loader


class Document(NamedTuple):
    contents: Any  # mappings, lists and strings
    root: Any  # the same as YAML's nodes, which know their lines

    def line_of(self, field: str) -> int | None:
        """The line of a field such as events[2].pay, or of as much of it as the file has."""
        if (rest := f".{folded(field)}").startswith(".book"):  # whose fields name their own rows
            return None
        node, line = self.root, None
        while True:
            steps = [
                (name, mark, child) for name, mark, child in _steps(node) if _leads(name, rest)
            ]
            if not steps:
                return line
            name, mark, node = max(steps, key=lambda step: len(step[0]))
            rest, line = rest[len(name) :], mark.line + 1


def _steps(node: Any) -> Iterator[tuple[str, Any, Any]]:
    """Each way on from `node`: how a field's name spells it, its place, and where it leads."""
    if isinstance(node, yaml.MappingNode):
        for key, child in node.value:
            for spelling in (folded, keyword):
                yield f".{spelling(key.value)}", key.start_mark, child
    elif isinstance(node, yaml.SequenceNode):
        for number, child in enumerate(node.value, 1):
            yield f"[{number}]", child.start_mark, child


def _leads(name: str, text: str) -> bool:
    return text.startswith(name) and text[len(name) : len(name) + 1] in ".[:, "


def read_yaml(path: Path) -> Document:
    text = decoded(read_bytes(path), path).expandtabs(4).replace("\xa0", " ")
    text = text.translate(str.maketrans("\u201c\u201d", '""'))
    if not text.strip():
        raise InputError(f"{path} is empty; see the README for a first contract")
    try:
        depth, loader = 0, _loader_for(text)
        for event in yaml.parse(text, loader):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            if depth > _DEEPEST_YAML:
                raise InputError(f"{path} is nested more than {_DEEPEST_YAML} levels deep")
        root = yaml.compose(text, loader)
        return Document(root and _TextConstructor().construct_document(root), root)
    except yaml.MarkedYAMLError as error:
        raise InputError(_yaml_fault(error, [*text.splitlines(), ""], path)) from None
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not valid YAML: {tidy(error)}") from None


def _yaml_fault(error: yaml.MarkedYAMLError, lines: list[str], path: Path) -> str:
    marks = [mark for mark in (error.problem_mark, error.context_mark) if mark]
    place = f", line {marks[0].line + 1}" if marks else ""
    in_formula = marks and re.match(r"(?i)[\s-]*(payoff|pay|when)\s*:", lines[marks[0].line])
    fix = "; put the whole formula in single quotes, and any name with spaces in backticks"
    return f"{path}{place}: not valid YAML: {error.problem}{fix if in_formula else ''}"

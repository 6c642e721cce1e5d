"""YAML read with every scalar left as text, so that `007` and `no` can name states.

The schema turns text into numbers where a key wants one. No schema knows the `kwargs` of a
user's own code or the keys of a user's own class, so those keep YAML's types.
"""

import re
from contextlib import suppress
from typing import Any

import yaml

from rlrisk.errors import RlriskError

KeyPath = tuple[str, ...]
MOST_ALIASED = 100_000
MOST_DEPTH = 16
_NULL = "tag:yaml.org,2002:null"
_MERGE = "tag:yaml.org,2002:merge"
# Text copied from a web page has no-break spaces in its indentation and round its colons.
_HARD_SPACES = re.compile(r"^[ \u00a0]+|(?<=[:,])\u00a0|\u00a0(?=:)", re.MULTILINE)
_TOO_DEEP = f"too deeply nested: the limit is {MOST_DEPTH} levels. Check brackets and aliases."


class _ShallowLoader(yaml.SafeLoader):
    """Gives up early on open brackets, whose cost grows with the square of their number."""

    def fetch_flow_collection_start(self, kind: Any) -> None:
        if self.flow_level > MOST_DEPTH:
            raise RecursionError
        super().fetch_flow_collection_start(kind)


def _typed(node: yaml.ScalarNode) -> Any:
    # YAML 1.1 alone would take 1e-3 for text.
    if node.style is None and re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+", node.value):
        return float(node.value)
    if node.tag.rpartition(":")[2] in ("null", "bool", "int", "float"):
        with suppress(ValueError, LookupError):
            return yaml.constructor.SafeConstructor().construct_object(node)
    return node.value


def typed_text(text: str) -> Any:
    """The number or truth value that the text spells in YAML, or else the text."""
    tag = yaml.resolver.Resolver().resolve(yaml.ScalarNode, text, (True, False))
    return text if tag == _NULL else _typed(yaml.ScalarNode(tag, text))


def _entries(node: yaml.Node | None) -> dict[str, yaml.Node]:
    pairs = node.value if isinstance(node, yaml.MappingNode) else ()
    return {key.value: value for key, value in pairs if isinstance(key, yaml.ScalarNode)}


def _names_a_class(section: yaml.Node) -> bool:
    name = _entries(section).get("name")
    return isinstance(name, yaml.ScalarNode) and ":" in name.value


def parse_yaml(text: str, source: str, under: str = "") -> tuple[Any, dict[KeyPath, int]]:
    """Plain data, and the line of each key. No tag ever builds an object.

    `under` is where the text stands in a config, if it is not the whole.
    """
    lines: dict[KeyPath, int] = {}
    seen: set[yaml.Node] = set()
    aliased = 0

    def refuse(node: yaml.Node, reason: str) -> RlriskError:
        return RlriskError(f"{source}, line {node.start_mark.line + 1}: {reason}")

    def plain(node: yaml.Node, path: KeyPath) -> Any:
        nonlocal aliased
        aliased += node in seen
        seen.add(node)
        if aliased > MOST_ALIASED:
            raise refuse(node, f"aliases repeat more than {MOST_ALIASED:,} values. Use fewer.")
        if len(path) > MOST_DEPTH:
            raise refuse(node, _TOO_DEEP)
        if node.tag.rpartition(":")[0] != "tag:yaml.org,2002" or "python/" in node.tag:
            raise refuse(node, f"the tag {node.tag} is not supported. Remove it.")
        if isinstance(node, yaml.ScalarNode):
            keys = ".".join((under, *path)).strip(".").removeprefix("sweep.").split(".")
            if "kwargs" in keys or keys[0] in own_sections:
                return _typed(node)
            return None if node.tag == _NULL else node.value
        if isinstance(node, yaml.SequenceNode):
            return [plain(item, (*path, str(i))) for i, item in enumerate(node.value)]
        merged: dict[str, Any] = {}
        mapping: dict[str, Any] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise refuse(key, "a key must be a plain name.")
            if key.value in mapping:
                raise refuse(key, f"'{key.value}' is given twice. Keep one.")
            lines[(*path, key.value)] = key.start_mark.line + 1
            content = plain(value, (*path, key.value))
            parts = content if isinstance(content, list) else [content]
            if key.tag == _MERGE and all(isinstance(part, dict) for part in parts):
                for part in reversed(parts):
                    merged |= part
            else:
                mapping[key.value] = content
        return merged | mapping

    text = _HARD_SPACES.sub(lambda spaces: " " * len(spaces[0]), text)
    try:
        root = yaml.compose(text, Loader=_ShallowLoader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        cure = "Check brackets and indentation."
        if "'\\t'" in str(error.problem):
            cure = "Use spaces, not tabs."
        elif "'`'" in str(error.problem):
            cure = "Remove the code fence."
        elif "double-quoted" in str(error.context):
            cure = "Put a path with backslashes in single quotes."
        raise RlriskError(f"{source}{line}: not valid YAML ({error.problem}). {cure}") from None
    except RecursionError:
        raise RlriskError(f"{source}: {_TOO_DEEP}") from None
    except (yaml.YAMLError, ValueError, OverflowError):
        raise RlriskError(f"{source}: not readable as YAML. Check that it is a config.") from None
    own_sections = {key for key, section in _entries(root).items() if _names_a_class(section)}
    return (None if root is None else plain(root, ())), lines

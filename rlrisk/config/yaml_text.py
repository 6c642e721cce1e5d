"""YAML read with every scalar left as text, so that `007` and `no` can name states.

The schema turns text into numbers where a key wants one.
"""

from typing import Any

import yaml

from rlrisk.errors import RlriskError

KeyPath = tuple[str, ...]
MOST_NODES = 1_000_000
MOST_DEPTH = 16
_NULL = "tag:yaml.org,2002:null"
_MERGE = "tag:yaml.org,2002:merge"


def parse_yaml(text: str, source: str) -> tuple[Any, dict[KeyPath, int]]:
    """Plain data, and the line of each key. No tag ever builds an object."""
    lines: dict[KeyPath, int] = {}
    nodes = 0

    def refuse(node: yaml.Node, reason: str) -> RlriskError:
        return RlriskError(f"{source}, line {node.start_mark.line + 1}: {reason}")

    def plain(node: yaml.Node, path: KeyPath) -> Any:
        nonlocal nodes
        nodes += 1
        if nodes > MOST_NODES or len(path) > MOST_DEPTH:
            raise refuse(node, "too large or too deeply nested for a config. Check its aliases.")
        if node.tag.rpartition(":")[0] != "tag:yaml.org,2002" or "python/" in node.tag:
            raise refuse(node, f"the tag {node.tag} is not supported. Remove it.")
        if isinstance(node, yaml.ScalarNode):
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
            if key.tag == _MERGE and isinstance(content, dict):
                merged |= content
            else:
                mapping[key.value] = content
        return merged | mapping

    try:
        root = yaml.compose(text, Loader=yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise RlriskError(
            f"{source}{line}: not valid YAML ({error.problem}). Check brackets and indentation."
        ) from None
    except (yaml.YAMLError, RecursionError):
        raise RlriskError(f"{source}: not readable as YAML. Check that it is a config.") from None
    return (None if root is None else plain(root, ())), lines

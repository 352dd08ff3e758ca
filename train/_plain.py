"""Copies unpickled data into exact plain types.

Even under `weights_only=True` a file can give a mapping or a tensor attributes that shadow its
methods, and so show one content to a check and another to whoever uses it.
"""

from collections import OrderedDict
from typing import Any

import torch
from torch import Tensor, nn

_SCALARS = (str, bytes, int, float, bool, type(None))
_CONTAINERS = (dict, OrderedDict, list, tuple)
_DEEPEST = 32


def plain(name: str, data: Any, tensors: bool = False) -> Any:
    """A copy made of dicts, lists, tuples, scalars and, if allowed, bare dense tensors."""
    seen: set[int] = set()

    def copy(node: Any, key: str, depth: int) -> Any:
        kind = type(node)
        if kind in _SCALARS:
            return node
        if tensors and kind in (Tensor, nn.Parameter) and node.layout == torch.strided:
            return Tensor.detach(node)
        if kind not in _CONTAINERS:
            raise ValueError(f"{key} must be plain data, got a {kind.__name__}")
        is_mapping = kind in (dict, OrderedDict)
        entries = list(dict.items(node) if is_mapping else enumerate(node))
        # Branches that are shared, or hold themselves, make a small file a huge tree.
        if any(type(child) in _CONTAINERS for _, child in entries):
            if id(node) in seen or depth > _DEEPEST:
                raise ValueError(f"{key} must be plain data, got a repeated or endless branch")
            seen.add(id(node))
        children = {}
        for label, child in entries:
            if type(label) not in _SCALARS:
                raise ValueError(f"{key} must have plain keys, got a {type(label).__name__}")
            children[label] = copy(child, f"{key}.{label}", depth + 1)
        return children if is_mapping else kind(children.values())

    return copy(data, name, 0)

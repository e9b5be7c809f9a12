"""Findings laid under a configuration, so that they fill only what it leaves out."""

from collections.abc import Iterable
from typing import Any

from pydantic import BaseModel

from gpialignd.alignment.validity.findings import Finding, Key
from gpialignd.config.schema import Config


def typed_value(config: Config, key: Key) -> Any:
    """None if the file leaves it out, even where it has a default."""
    node: Any = config
    for name in key:
        if isinstance(node, BaseModel):
            node = getattr(node, name) if name in node.model_fields_set else None
        else:
            node = node.get(name) if isinstance(node, dict) else None
    return node


def with_findings(typed: Config, findings: Iterable[Finding]) -> Config:
    config = typed
    for finding in findings:
        # The light changes, so each run checks its exposure and does not take it as given.
        is_used = finding.is_a_setting and finding.key[-1] != "exposure_s"
        if is_used and typed_value(typed, finding.key) is None:
            config = _with(config, finding.key, finding.value)
    return config


def _with(node: Any, key: Key, value: object) -> Any:
    name, *rest = key
    if isinstance(node, dict):
        return node | {name: _with(node[name], tuple(rest), value) if rest else value}
    if rest:
        return node.model_copy(update={name: _with(getattr(node, name), tuple(rest), value)})
    return type(node).model_validate(dict(node) | {name: value})

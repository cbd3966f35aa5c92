"""Walk from a public object to plain data, and back. What was shared stays shared."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._spec.formula.namespace import Reference
from .._utils.messages import warn
from . import records
from .plain_values import BUILTIN, TYPES, Dispensable, tag_of
from .user_objects import put_together, take_apart


class Writer:
    """Writes lists and builtin values as they are, and all else as a dict with a "type"."""

    def __init__(self) -> None:
        self._done: dict[int, tuple[Any, Any]] = {}  # It keeps each value, and so its id, alive.

    def write(self, value: Any) -> Any:
        if type(value) in BUILTIN:
            return value
        if type(value) is list:
            return [self.write(item) for item in value]
        if id(value) not in self._done:
            self._done[id(value)] = value, self._node(value)
        return self._done[id(value)][1]

    def _node(self, value: Any) -> dict[str, Any]:
        if record := records.take_apart(value):
            name, fields = record
            return {"type": name, "fields": {k: self.write(v) for k, v in fields.items()}}
        if isinstance(value, Dispensable):
            try:
                return self._call("dispensable", [value.value, value.substitute])
            except Exception as error:  # Pickling runs the user's code, which may raise anything.
                warn(f"{value.warning} ({type(error).__name__}: {error})")
                return self._call("dispensable", [value.substitute] * 2)
        if tag := tag_of(value):
            return self._call(tag, TYPES[tag][1](value))
        reference = Reference.to(value)
        if reference.module not in ("", "__main__"):
            return self._call("imported", [reference.module, reference.name])
        return self._call("pickled", take_apart(value))

    def _call(self, tag: str, arguments: list[Any]) -> dict[str, Any]:
        return {"type": tag, "arguments": self.write(arguments)}


class Reader:
    """Undoes `Writer`. `build` makes a record from its name and fields."""

    def __init__(self, build: Callable[[str, dict[str, Any]], Any] = records.build) -> None:
        self._build, self._done = build, dict[int, Any]()

    def read(self, plain: Any) -> Any:
        if isinstance(plain, list):
            return [self.read(item) for item in plain]
        if not isinstance(plain, dict):
            return plain
        if id(plain) not in self._done:
            self._done[id(plain)] = self._node(plain)
        return self._done[id(plain)]

    def _node(self, plain: dict[str, Any]) -> Any:
        tag = plain["type"]
        if "fields" in plain:
            return self._build(tag, {k: self.read(v) for k, v in plain["fields"].items()})
        if tag == "dispensable":
            value, substitute = plain["arguments"]
            try:
                return self.read(value)
            except Exception:
                return self.read(substitute)
        arguments = self.read(plain["arguments"])
        if tag == "imported":
            return Reference(*arguments).load()
        return put_together(*arguments) if tag == "pickled" else TYPES[tag][2](*arguments)

"""Pickle objects that hold CasADi expressions.

A bare `SX` doesn't pickle, and two that were serialized apart would no longer share their symbols.
So all of an object's expressions are taken out and serialized together.
"""

from __future__ import annotations

import io
import pickle
from typing import Any

import casadi as ca


def pack(value: Any) -> tuple[bytes, str]:
    expressions: list[ca.SX] = []
    positions: dict[int, int] = {}

    class Pickler(pickle.Pickler):
        def persistent_id(self, item: Any) -> int | None:
            if not isinstance(item, ca.SX):
                return None
            if id(item) not in positions:
                positions[id(item)] = len(expressions)
                expressions.append(item)
            return positions[id(item)]

    stream = io.BytesIO()
    Pickler(stream).dump(value)
    serializer = ca.StringSerializer()
    serializer.pack([*expressions, ca.SX(0)])
    return stream.getvalue(), serializer.encode()


def unpack(packed: tuple[bytes, str]) -> Any:
    expressions = ca.StringDeserializer(packed[1]).unpack()

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, position: int) -> ca.SX:
            return expressions[position]

    return Unpickler(io.BytesIO(packed[0])).load()

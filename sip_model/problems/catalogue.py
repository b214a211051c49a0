"""How a test problem is recorded."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from sip_model.model import Model


class ReferenceModel(Model):
    """A model from `source`, whose best known objective is `reference`.

    If it `is_multimodal`, a local method may rightly end at another value.
    """

    def __init__(self, source: str, reference: float, is_multimodal: bool) -> None:
        super().__init__()
        self.source, self.reference, self.is_multimodal = source, reference, is_multimodal


@dataclass(frozen=True)
class Entry:
    write: Callable[[Model], None]
    source: str
    reference: float
    is_multimodal: bool = False

"""Test problems from the literature. Each has its variables in one vector, `model["x"]`."""

from __future__ import annotations

from sip_model.errors import ModelError
from sip_model.problems import generalized, nlp, standard
from sip_model.problems.catalogue import ReferenceModel

__all__ = ["ReferenceModel", "load", "names"]

_ENTRIES = {**standard.PROBLEMS, **nlp.PROBLEMS, **generalized.PROBLEMS}


def names() -> list[str]:
    """The names that `load` takes."""
    return list(_ENTRIES)


def load(name: str) -> ReferenceModel:
    """A fresh `ReferenceModel` by its name. Its variables are one vector, ``model["x"]``."""
    if name not in _ENTRIES:
        raise ModelError(f"There is no problem named {name!r}. There are: {', '.join(_ENTRIES)}.")
    entry = _ENTRIES[name]
    model = ReferenceModel(entry.source, entry.reference, entry.is_multimodal)
    entry.write(model)
    return model

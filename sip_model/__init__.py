"""Model and solve semi-infinite programs, with answers checked on the whole index set."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

__version__ = "0.1.0"

if _TYPE_CHECKING:
    from sip_model._public import *  # noqa: F403
else:
    # Programs that import the package but don't always use it shouldn't pay for loading it.
    def __getattr__(name: str) -> object:
        if name == "__all__" or (not name.startswith("_") and name in __dir__()):
            return getattr(_import_module("sip_model._public"), name)
        raise AttributeError(f"module 'sip_model' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return _import_module("sip_model._public").__all__

"""The worst-case search: the local maxima of every for-all constraint at a given x."""

from sip_model.worst_case.search.point import Point
from sip_model.worst_case.search.search import Search

__all__ = ["Point", "Search"]

"""Names that are unique, and that stay names when they are written into a file."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable

from transcriptions.nlp.flat import FlatNLP

# GAMS allows 63 characters, and its writer and `distinct` append a few.
_LONGEST_IDENTIFIER = 48
# Readers of .row and .col files have buffers of 512 bytes, and a character takes up to 4.
_LONGEST_LINE = 120


def distinct(names: Iterable[str], ignore_case: bool = False) -> list[str]:
    """`names`, with a number after each one that has come before."""
    wanted = list(names)
    key = str.lower if ignore_case else str
    taken = set(map(key, wanted))
    counts: Counter[str] = Counter()
    result = []
    for name in wanted:
        candidate = name
        counts[key(name)] += 1
        if counts[key(name)] > 1:
            while key(candidate := f"{name}_{counts[key(name)]}") in taken:
                counts[key(name)] += 1
            taken.add(key(candidate))
        result.append(candidate)
    return result


def variable_names(flat: FlatNLP) -> list[str]:
    """A name for each entry of the NLP's variables."""
    blocks = (*flat.user_blocks, *flat.method_blocks)
    return [name for block in blocks for name in block.entry_names()]


def as_lines(names: Iterable[str]) -> list[str]:
    """For .row and .col files, which hold a name a line."""
    printable = ("".join(c if c.isprintable() else "_" for c in name) for name in names)
    return distinct(name[:_LONGEST_LINE].strip() or "_" for name in printable)


def as_identifiers(names: Iterable[str], prefix: str) -> list[str]:
    """For .gms, .lp and .mps files. The prefix keeps names apart from the formats' keywords."""
    words = (re.sub("[^A-Za-z0-9]+", "_", name).strip("_") for name in names)
    return distinct(((prefix + word)[:_LONGEST_IDENTIFIER] for word in words), ignore_case=True)

"""Pick a writer by the suffix, and replace files only once their successors are complete."""

from __future__ import annotations

import errno
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

from sip_model.errors import ModelError
from sip_model.export import casadi_files
from transcriptions.nlp.flat import FlatNLP

_Writer = Callable[[FlatNLP, Path], None]


def write(flat: FlatNLP, path: Path) -> None:
    writer = _writer(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "No such directory", str(path.parent))
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".sip-") as folder:
        draft = Path(folder, "nlp" + path.suffix)
        writer(flat, draft)
        moves = {
            file: path.with_suffix(file.suffix).resolve() for file in sorted(Path(folder).iterdir())
        }
        for file, target in moves.items():
            if target.is_dir():
                raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(target))
            if target.exists():
                if not os.access(target, os.W_OK):
                    raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(target))
                shutil.copymode(target, file)
        for file, target in moves.items():
            file.replace(target)


def _writer(path: Path) -> _Writer:
    suffix = path.suffix.lower()
    writers: dict[str, _Writer] = {
        ".casadi": casadi_files.write_casadi,
        ".c": casadi_files.write_c,
    }
    if suffix not in writers:
        from sip_model.export import pyomo_files

        writers = {
            ".nl": pyomo_files.write_nl,
            ".gms": pyomo_files.write_gams,
            ".lp": pyomo_files.write_lp,
            ".mps": pyomo_files.write_mps,
        } | writers
    if suffix not in writers:
        raise ModelError(
            f"Can't tell a format from {str(path)!r}: the suffix must be one of "
            f"{', '.join(writers)}."
        )
    return writers[suffix]

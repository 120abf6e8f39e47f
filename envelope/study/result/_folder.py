"""Writing a result folder: whole or not at all, and never at the cost of a user's file.

The new files are staged inside the folder and then renamed into place, so the folder itself stays
where it is (it may be the working directory, a link or a mount) and other files are not touched.
A journal lists the renames first. While it exists the update can be undone: at once after an
error, or by the next command after a killed run. Whoever renames holds the folder's lock.
"""

import hashlib
import json
import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple, TypeVar

from envelope.study.result._lock import LOCK, locked
from envelope.study.routes._inputs import file_sha256
from envelope.study.schema._toml import Section
from envelope.study.whole._format import FORMAT
from surrogates.base._warnings import collected, issue

Answer = TypeVar("Answer")

PROGRAM = "safety-envelope"
STUDY, RESULTS, REPORT = "study.toml", "results.json", "report.html"
PLOT, BOUNDARY, CASES = "envelope.png", "boundary.csv", "checked-cases.csv"
OUTPUTS = (STUDY, RESULTS, REPORT, PLOT, BOUNDARY, CASES)
CAMPAIGN = "campaign.json"  # marks a folder of solver runs, which may have no result yet
# Keys of its setup. That of a file ends with the file's name.
COMMAND, READER, FILE, BOUNDS = "the command", "the reader", "the file ", "the bounds"

_STAGE = ".envelope-update"
_JOURNAL = f"{_STAGE}/journal.json"
_DESKTOP_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}


class Copy(NamedTuple):
    """A file that is too large to hold, with the hash that it had when it was read."""

    path: Path
    sha256: str


Files = Mapping[str, bytes | Copy]


def sha256(content: bytes | Copy) -> str:
    """The hash that ``results.json`` records for a file."""
    return content.sha256 if isinstance(content, Copy) else hashlib.sha256(content).hexdigest()


def read_results(folder: Path) -> dict[str, Any] | None:
    """Return the folder's ``results.json``, or None if ``envelope fit`` did not write one there."""
    if (folder / _STAGE).is_dir():
        with locked(folder):
            _undo(folder)
    try:
        results = json.loads((folder / RESULTS).read_bytes())
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError, RecursionError):
        return None
    if not isinstance(results, dict) or results.get("program") != PROGRAM:
        return None
    Section(results, folder / RESULTS).check_format(FORMAT)
    return results


def read_whole(folder: Path, read: Callable[[], Answer]) -> Answer:
    """Return what ``read`` makes of a folder whose files no fit replaced meanwhile.

    Readers take no lock at first, so they can run side by side and on a folder that is read-only.
    If the folder did change, the reading is thrown away and done again under the lock.
    """
    before = _stamp(folder)
    if before is not None:
        try:
            with collected() as held:
                answer = read()
        except (OSError, ValueError):
            if _stamp(folder) == before:
                raise
        else:
            if _stamp(folder) == before:
                for warning in held:
                    issue(warning)
                return answer
    with locked(folder):
        return read()


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Hold a folder for writing. One that is not ours is refused, and does not get even a lock."""
    if os.path.lexists(folder) and not folder.is_dir():
        raise ValueError(f"{folder} is not a folder. Give --out the name of a new folder.")
    if folder.is_dir() and not (folder / LOCK).exists():
        read_whole(folder, lambda: _replaceable_files(folder))
    with locked(folder):
        _replaceable_files(folder)
        yield


def _stamp(folder: Path) -> tuple[int, ...] | None:
    """What any update changes, even one that is undone. None while one is under way."""
    stamp: tuple[int, ...] = ()
    with suppress(OSError):
        stamp += (folder.stat().st_mtime_ns,)
        record = (folder / RESULTS).stat()
        stamp += (record.st_ino, record.st_mtime_ns, record.st_ctime_ns)
    return None if (folder / _STAGE).is_dir() else stamp


def _replaceable_files(folder: Path) -> set[str]:
    """Name the files that an earlier run wrote and no one has changed; refuse a foreign folder."""
    results = read_results(folder)
    if results is None:
        names = {path.name for path in folder.iterdir()}
        if CAMPAIGN not in names and names - {*_DESKTOP_LITTER, LOCK, f"{CAMPAIGN}.part"}:
            raise ValueError(
                f"{folder} is not empty, and is not a result folder (it has no {RESULTS} from "
                "envelope fit), so it is left alone. Give --out a new or an empty folder."
            )
        return set()
    written = results.get("written")
    return {RESULTS} | {
        name
        for name, digest in (written.items() if isinstance(written, dict) else ())
        if _is_inside(folder, name) and _holds(folder / name, digest)
    }


def write_folder(
    folder: Path, files: Files, results: dict[str, Any], *, in_place: bool = False
) -> list[str]:
    """Write ``files`` and ``results.json`` in place of an earlier result.

    A user's file that is in the way is renamed, and a note on each such file is returned. One
    that already holds the right bytes stays as it is, and stays the user's. ``in_place`` says that
    the study lies in the folder, where an input that it no longer uses may be the only copy.
    """
    with claimed(folder):
        return _replace(folder, files, results, in_place)


def _replace(folder: Path, files: Files, results: dict[str, Any], in_place: bool) -> list[str]:
    ours = {_as_spelt_now(folder, name, files) for name in _replaceable_files(folder)}
    if in_place:
        ours &= {RESULTS, *files}
    digests = {name: sha256(content) for name, content in files.items()}
    written = {n: d for n, d in digests.items() if n in ours or not _holds(folder / n, d)}
    record = {"program": PROGRAM, "format": FORMAT, **results, "written": written}
    new = {name: files[name] for name in written}
    new[RESULTS] = (
        json.dumps(record, indent=2, ensure_ascii=False, allow_nan=False) + "\n"
    ).encode()
    for name in new:
        if not _is_inside(folder, name):
            raise ValueError(f"{folder / name} leads out of {folder} by a link. Remove the link.")

    in_the_way = [name for name in new if name not in ours and os.path.lexists(folder / name)]
    kept = [(name, _free_name(folder, name)) for name in in_the_way]
    moves = kept + [(name, f"{_STAGE}/old/{name}") for name in sorted(ours)]
    moves += [(f"{_STAGE}/new/{name}", name) for name in new]
    _apply(folder, new, moves)
    return [f"{folder / name} held changes of yours, and is kept as {to}." for name, to in kept]


def _as_spelt_now(folder: Path, name: str, files: Files) -> str:
    """On Windows and macOS, Lab.csv and lab.csv are one file, which must not be taken for two."""
    alike = (new for new in files if new.casefold() == name.casefold() and (folder / new).exists())
    return next((new for new in alike if (folder / new).samefile(folder / name)), name)


def _apply(folder: Path, new: Files, moves: list[tuple[str, str]]) -> None:
    try:
        for name, content in new.items():
            _write(folder / _STAGE / "new" / name, content)
        _write(folder / f"{_JOURNAL}.part", json.dumps(moves).encode())
        _move(folder, f"{_JOURNAL}.part", _JOURNAL)
        for source, target in moves:
            _move(folder, source, target)
        (folder / _JOURNAL).unlink()
    finally:
        _undo(folder)


def _undo(folder: Path) -> None:
    """Reverse the renames of an unfinished update, and clear the stage."""
    if not (folder / _STAGE).is_dir():
        return
    if (folder / _JOURNAL).is_file():
        for source, target in reversed(json.loads((folder / _JOURNAL).read_bytes())):
            done = os.path.lexists(folder / target) and not os.path.lexists(folder / source)
            if done and _is_inside(folder, source) and _is_inside(folder, target):
                _move(folder, target, source)
            with suppress(OSError):
                if PurePosixPath(target).parent.name and _is_inside(folder, target):
                    (folder / target).parent.rmdir()
        (folder / _JOURNAL).unlink()
    shutil.rmtree(folder / _STAGE, ignore_errors=True)


def _write(path: Path, content: bytes | Copy) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        if isinstance(content, Copy):
            with content.path.open("rb") as source:
                shutil.copyfileobj(source, file)
        else:
            file.write(content)
        file.flush()
        os.fsync(file.fileno())
    if isinstance(content, Copy) and not _holds(path, content.sha256):
        raise ValueError(f"{content.path} changed during the fit. Let its writer finish first.")


def _move(folder: Path, source: str, target: str) -> None:
    (folder / target).parent.mkdir(parents=True, exist_ok=True)
    os.replace(folder / source, folder / target)


def _holds(path: Path, digest: Any) -> bool:
    return path.is_file() and not path.is_symlink() and file_sha256(path) == digest


def _is_inside(folder: Path, name: str) -> bool:
    """Folders are passed around, so a name that one records is not trusted to stay within it."""
    path = folder / name
    return path.name != ".." and path.parent.resolve().is_relative_to(folder.resolve())


def _free_name(folder: Path, name: str) -> str:
    path = PurePosixPath(name)
    names = (str(path.with_stem(f"{path.stem}.kept-{number}")) for number in count(1))
    return next(free for free in names if not os.path.lexists(folder / free))

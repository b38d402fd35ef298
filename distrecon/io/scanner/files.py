"""Finds DICOM files in folders and zips, local or remote, and lays them out under numbers.

Their own names may hold the person's, so no converter sees them, and no message shows them.
"""

import shutil
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from distrecon.errors import InputError
from distrecon.io.bids.names import is_image, may_hold_scans
from distrecon.io.limits import DICOM_FILES, SEARCHED
from distrecon.numerics.runtime.threads import check_cancelled
from distrecon.storage import at_once, backend_of, cause_of, open_binary, read_start, walk

_START = 132
# Images shrink by 2 to 10. An archive that claims more than this, and is not tiny, is a bomb.
_MOST_RATIO, _SMALL_BYTES = 200, 2**26


def _is_dicom(start: bytes) -> bool:
    """Recognise DICOM by its first bytes. Old files lack the preamble, and begin with a tag of group 8."""
    return len(start) == _START and (start[128:] == b"DICM" or (start[:2] == b"\x08\0" and start[3] == 0))


def is_zip(path: Path) -> bool:
    return path.suffix.lower() == ".zip" and path.is_file()


def is_dicom(path: Path) -> bool:
    with suppress(OSError):
        return not is_image(path.name) and _is_dicom(read_start(path, _START))
    return False


def files_below(folder: Path) -> Iterator[Path]:
    seen = 0
    for root, folders, names in walk(folder):
        DICOM_FILES.check(folder, seen := seen + len(folders) + len(names))
        names = [*names, *filter(is_image, folders)]
        folders[:] = sorted(filter(may_hold_scans, folders))
        yield from (root / name for name in sorted(names) if name)


def collect(sources: Sequence[Path], target: Path, name: str) -> tuple[int, int]:
    """Put the DICOM files of folders, zips and files into `target`. Count them, and those that cannot be read."""
    if not all(source.exists() for source in sources):
        raise InputError(f"{name}: no such file or folder")
    target.mkdir()
    plain = [file for s in sources if not is_zip(s) for file in (files_below(s) if s.is_dir() else [s])]
    # Only a scanner fills a folder so, and a sample tells whether one has.
    if len(plain) > SEARCHED.most and not any(map(is_dicom, plain[:: len(plain) // 100])):
        SEARCHED.check(name, len(plain))

    def take(number: int) -> bool | None:
        check_cancelled()
        path, local = plain[number], target / f"{number:07}.dcm"
        try:
            if is_image(path.name) or not path.is_file() or not _is_dicom(backend_of(path).read(path, 0, _START)):
                return False
            backend_of(path).fetch(path, local)
        except PermissionError:
            return None
        except OSError as error:
            raise InputError(f"{name}: a file cannot be fetched: {error.strerror or type(error).__name__}") from None
        return True

    outcomes = at_once(take, range(len(plain)), sources[0])
    unpacked = sum(_unpack(source, target / str(n)) for n, source in enumerate(sources) if is_zip(source))
    return outcomes.count(True) + unpacked, outcomes.count(None)


def _unpack(path: Path, target: Path) -> int:
    """Unpack a zip under numbered names, so that no entry can lead elsewhere. A link becomes a short file."""
    target.mkdir()
    count = 0
    try:
        with open_binary(path, 2**22) as file, zipfile.ZipFile(file) as archive:
            entries = [entry for entry in archive.infolist() if entry.file_size >= _START]
            _check_archive(path, entries, target)
            for entry in entries:
                check_cancelled()
                with archive.open(entry) as source:
                    if _is_dicom(start := source.read(_START)):
                        with (target / f"{(count := count + 1):07}.dcm").open("xb") as copy:
                            copy.write(start)
                            shutil.copyfileobj(source, copy)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, NotImplementedError, OverflowError):
        raise InputError(f"{path}: the zip file is damaged or truncated") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be unpacked: {cause_of(error)}") from None
    return count


def _check_archive(path: Path, entries: list[zipfile.ZipInfo], target: Path) -> None:
    """Refuse a zip whose entries claim too much space. Reading stops at the claimed size."""
    DICOM_FILES.check(path, len(entries))
    if any(entry.flag_bits & 1 for entry in entries):
        raise InputError(f"{path}: the zip file has a password. Unpack it, and name the folder")
    # Python inflates a piece of the other methods whole, whatever the entry claims.
    if any(entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for entry in entries):
        raise InputError(f"{path}: the zip file uses another method than Deflate. Unpack it, and name the folder")
    claimed, held = sum(entry.file_size for entry in entries), path.stat().st_size
    if claimed > max(_SMALL_BYTES, _MOST_RATIO * held):
        raise InputError(
            f"{path}: its {held:,} bytes would unpack to {claimed:,}, over the limit of {_MOST_RATIO} times as many"
        )
    if 2 * claimed > (free := shutil.disk_usage(target).free):
        raise InputError(
            f"{path}: unpacking and converting it takes up to {2 * claimed:,} bytes, and the temporary folder has "
            f"{free:,} free. Set TMPDIR to a larger one"
        )

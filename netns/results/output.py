"""Manages the directory of `--out`. A file that pimlab did not write is never replaced.

A run writes into a temporary subdirectory. If the run finishes, its files replace those of the
previous run. If it does not finish, the subdirectory stays with its logs, and the previous run's
files stay too. A hidden manifest lists the SHA-256 digest of each file that pimlab has written.
"""

import hashlib
import shutil
import tempfile
from pathlib import Path

import msgspec

from netns.errors import LabError

RESULT, REPORT, PAGE, CAPTURE = "result.json", "report.txt", "report.html", "capture.pcapng"
_FOLDERS = ("logs", "configs")
_MANIFEST = ".pimlab-files.json"


class Output:
    """An output directory. Write files into `staging`, and then call `publish` or `discard`."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        try:
            directory.mkdir(parents=True, exist_ok=True)
            self._previous_files()  # fail before the run if old files must not be replaced
            self.staging = Path(tempfile.mkdtemp(prefix="unfinished-", dir=directory)).resolve()
        except FileExistsError:
            raise LabError(f"{directory} is a file; name a directory for the output") from None
        except OSError as error:
            raise LabError(f"cannot write to {directory}: {error.strerror}") from None
        # mkdtemp lets only the owner enter `staging`. Give it the output directory's permissions.
        self.staging.chmod(directory.stat().st_mode & 0o777)

    def discard(self) -> None:
        shutil.rmtree(self.staging, ignore_errors=True)

    def publish(self) -> None:
        """Replace the previous run's files with those in `staging`, and write the manifest."""
        try:
            old = self._previous_files()
        except LabError as error:
            raise LabError(f"{error}. This run's files are in {self.staging}") from None
        for path in old:
            path.unlink()
        digests = {}
        for path in _files(self.staging):
            name = path.relative_to(self.staging).as_posix()
            digests[name] = _digest(path)
            (self._directory / name).parent.mkdir(parents=True, exist_ok=True)
            path.rename(self._directory / name)
        manifest = self.staging / _MANIFEST
        manifest.write_bytes(msgspec.json.encode(digests))
        manifest.replace(self._directory / _MANIFEST)
        self.discard()

    def _previous_files(self) -> list[Path]:
        """Return the previous run's files, which this run will replace.

        Raise LabError if pimlab did not write one of them, or if one was changed afterwards.
        """
        try:
            manifest = (self._directory / _MANIFEST).read_bytes()
            digests = msgspec.json.decode(manifest, type=dict[str, str])
        except (FileNotFoundError, msgspec.DecodeError):
            digests = {}
        found: list[Path] = []
        for name in (RESULT, REPORT, PAGE, CAPTURE, *_FOLDERS):
            path = self._directory / name
            if name in _FOLDERS and path.is_dir() and not path.is_symlink():
                found += _files(path)
            elif path.is_symlink() or path.exists():
                found.append(path)
        for path in found:
            recorded_digest = digests.get(path.relative_to(self._directory).as_posix())
            if path.is_symlink() or not path.is_file() or recorded_digest != _digest(path):
                how = (
                    "has changed since pimlab wrote it"
                    if recorded_digest
                    else "was not written by pimlab"
                )
                raise LabError(f"{path} {how}; move it, or name another directory for the output")
        return found


def _files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("*") if path.is_symlink() or not path.is_dir())


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()

"""Inputs that are URLs, read through fsspec."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote, urlsplit

from lenkf_dist.errors import InputError, import_extra
from lenkf_dist.reads import is_url, local_path

_ZARR_MARKS = (".zmetadata", "zarr.json", ".zgroup")


class Url(str):
    """As text it is the URL without its password and query, since messages and stores keep that."""

    whole: str

    def __new__(cls, whole: str) -> "Url":
        self = super().__new__(cls, re.sub(r"(?<=://)[^/@]*:[^/@]*@|\?[^:]*$", "", whole))
        self.whole = whole
        return self

    @property
    def name(self) -> str:
        return unquote(urlsplit(self.partition("::")[0]).path.rstrip("/").rpartition("/")[2]) or "download"

    def zarr_metadata(self) -> bytes | None:
        """That of the Zarr group at this URL, if there is one."""
        with self._reaching() as (files, path):
            for mark in () if "?" in self.whole else _ZARR_MARKS:
                with suppress(FileNotFoundError, NotADirectoryError):
                    return files.cat_file(f"{path.rstrip('/')}/{mark}")
        return None

    def open(self) -> IO[bytes] | None:
        """The file, if its server gives out parts of it."""
        with self._reaching() as (files, path):
            file = files.open(path, "rb", block_size=2**20, cache_type="blockcache")
            with suppress(ValueError):
                file.seek(getattr(file, "size", 2) - 1)
                if file.read(1) and file.seek(0) == 0:
                    return file
        return None

    def download(self, folder: Path) -> Path:
        folder.mkdir(parents=True, exist_ok=True)
        target = folder / re.sub(r"[\\/\0]|^\.+$", "_", self.name)[-200:]
        with self._reaching() as (files, path):
            files.get_file(path, str(target))
        return target

    def version(self) -> object:
        """What changes with its content, as far as the server tells."""
        if metadata := self.zarr_metadata():
            return metadata
        with self._reaching() as (files, path):
            return sorted(files.info(path).items())

    def matches(self) -> list["Url"]:
        if "*" not in self or "::" in self:
            return [self]
        with self._reaching() as (files, path):
            return [Url(files.unstrip_protocol(match).rstrip("/")) for match in sorted(files.glob(path))]

    @contextmanager
    def _reaching(self) -> Iterator[tuple[Any, str]]:
        import fsspec

        if re.search(r"(^|::)https?://", self):
            import_extra("aiohttp", "remote", "this URL")
        try:
            yield fsspec.url_to_fs(self.whole)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # each protocol has errors of its own
            reason = str(error.__cause__ or error).replace(self.whole, self).partition(", url=")[0]
            if isinstance(error, ImportError):
                package = re.search(r"\b\w+fs\b", str(error))
                raise InputError(
                    f"{self}: {error}" + (f": pip install {package[0]}" if package else "")
                ) from None
            if isinstance(error, FileNotFoundError) and not error.__cause__:
                reason = "no such file"
            raise InputError(f"cannot read {self} ({reason}); check the URL and the server") from None


def located(name: Any) -> "Path | Url":
    """A name as a URL or, if it is on this machine, as a path."""
    if isinstance(name, Url):
        return name
    return Url(name) if is_url(name) else local_path(name)

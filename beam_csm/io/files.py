"""Files by path or URL.

URLs go through Beam's filesystems. Local paths do not: importing Beam takes a second, and its local
glob walks the whole tree below a pattern.
"""

import glob
import math
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, BinaryIO, TypeAlias, cast

from beam_csm.io.errors import ReadError

PathLike: TypeAlias = str | os.PathLike[str]

# Each scheme needs this extra of apache-beam.
_EXTRAS = {"gs": "gcp", "s3": "aws", "azfs": "azure", "hdfs": "hadoop"}
_HDFS = "hdfs://"
_UPLOAD_BUFFER_BYTES = 2**25  # A larger file waits on disk for its upload.


def is_url(path: str) -> bool:
    return "://" in path


def name_of(path: str) -> str:
    return path.replace(os.sep, "/").rsplit("/", 1)[-1]


def join(directory: str, name: str) -> str:
    return f"{directory.rstrip('/')}/{name}" if is_url(directory) else os.path.join(directory, name)


def absolute(path: str) -> str:
    """A name for the file that holds in any working directory."""
    return path if is_url(path) else os.path.realpath(path)


def use_options(pipeline_options: Any) -> None:
    """Gives Beam's filesystems the options from which they take their servers and credentials."""
    from apache_beam.io.filesystems import FileSystems

    FileSystems.set_options(pipeline_options)


def _options() -> Any:
    """The filesystems' options, or empty ones before a Pipeline is made, since S3 needs some."""
    from apache_beam.io.filesystems import FileSystems
    from apache_beam.options.pipeline_options import PipelineOptions

    return getattr(FileSystems, "_pipeline_options", None) or PipelineOptions([])


def _filesystem(url: str) -> Any:
    from apache_beam.io.filesystem import FileSystem
    from apache_beam.io.filesystems import FileSystems

    scheme = url.partition("://")[0]
    if not any(kind.scheme() == scheme for kind in FileSystem.get_all_subclasses()):
        raise _not_installed(url)
    use_options(_options())
    try:
        return FileSystems.get_filesystem(url)
    except ValueError as error:
        flags = "; give --hdfs_host, --hdfs_port and --hdfs_user" if scheme == "hdfs" else ""
        raise ReadError(f"{url}: {error}{flags}") from None


def _not_installed(url: str) -> ReadError:
    scheme = url.partition("://")[0]
    advice = f"; it needs apache-beam[{_EXTRAS[scheme]}]" if scheme in _EXTRAS else ""
    return ReadError(f"{url}: Beam has no filesystem for {scheme}:// installed{advice}")


@contextmanager
def _remote(url: str) -> Iterator[Any]:
    """Yields the URL's filesystem, and turns its own kinds of error into one that names the URL."""
    try:
        yield _filesystem(url)
    except (ReadError, MemoryError):
        raise
    except Exception as error:
        cause = error
        while details := getattr(cause, "exception_details", None):
            cause = next(iter(details.values())) if isinstance(details, dict) else details
        if isinstance(cause, ImportError) or "not installed" in str(cause):
            raise _not_installed(url) from None
        raise OSError(f"{url}: {getattr(cause, 'message', None) or cause}") from error


def _match_url(pattern: str) -> list[str]:
    # For Beam `**/` is at least one folder, and for a local glob it may be none.
    patterns = list({pattern, pattern.replace("**/", "")})
    with _remote(pattern) as filesystem:
        if pattern.startswith(_HDFS):
            found = {path for each in patterns for path in _match_on_hdfs(filesystem, each)}
        else:
            matches = filesystem.match(patterns)
            found = {file.path for each in matches for file in each.metadata_list}
    return sorted(path for path in found if not path.endswith("/"))


def _match_on_hdfs(filesystem: Any, pattern: str) -> Iterator[str]:
    """Beam lists one level of HDFS, takes folders for files, and fails on a missing folder."""
    client, matches = filesystem._hdfs_client, re.compile(filesystem.translate_pattern(pattern))

    def walk(url: str, status: Any, levels: float) -> Iterator[str]:
        if status and status["type"] != "DIRECTORY":
            yield url
        elif status and levels:
            for name, child in client.list(filesystem._parse_url(url)[1], status=True):
                ending = "/" if child["type"] == "DIRECTORY" else ""
                yield from walk(url + name + ending, child, levels - 1)

    fixed = re.split(r"[*?\[]", pattern)[0]
    start = pattern if fixed == pattern else fixed[: fixed.rindex("/") + 1]
    levels = math.inf if "**" in pattern else pattern[len(start) :].count("/") + (start != pattern)
    status = client.status(filesystem._parse_url(start)[1], strict=False)
    return filter(matches.match, walk(start, status, levels))


def match(pattern: str) -> list[str]:
    """What a glob names, in order of name. A local name that exists is taken literally."""
    if is_url(pattern):
        return _match_url(pattern)
    if os.path.lexists(pattern):
        return [pattern]
    return sorted(glob.glob(os.path.expanduser(pattern), recursive=True))


def children(directory: str) -> list[str]:
    """The files directly in a folder; none if there is no such folder."""
    if is_url(directory):
        return _match_url(join(directory, "*"))
    if not os.path.isdir(directory):
        return []
    with os.scandir(directory) as entries:
        return sorted(entry.path for entry in entries if entry.is_file())


def descendants(directory: str) -> list[str]:
    """The files at any depth below a folder."""
    if is_url(directory):
        return _match_url(join(directory, "**"))
    found = glob.glob(join(glob.escape(directory), "**"), recursive=True)
    return sorted(filter(os.path.isfile, found))


def exists(path: str) -> bool:
    if is_url(path):
        with _remote(path) as filesystem:
            return bool(filesystem.exists(path))
    return os.path.lexists(path)


def size_of(path: str) -> int:
    if is_url(path):
        with _remote(path) as filesystem:
            return int(filesystem.size(path))
    return os.path.getsize(path)


def open_binary(path: str) -> BinaryIO:
    """The file's bytes as stored, whatever its extension says."""
    if is_url(path):
        with _remote(path) as filesystem:
            return cast(BinaryIO, filesystem.open(path, compression_type="uncompressed"))
    return open(path, "rb")


def _hidden(path: str, ending: str) -> str:
    """Returns a new, hidden name beside a file."""
    name = name_of(path)
    return f"{path.removesuffix(name)}.{name}.{uuid.uuid4().hex}.{ending}"


@contextmanager
def create(path: str) -> Iterator[BinaryIO]:
    """Writes under a hidden name and then renames, so that no reader sees half a file."""
    temporary = _hidden(path, "tmp")
    try:
        if is_url(path):
            with tempfile.SpooledTemporaryFile(_UPLOAD_BUFFER_BYTES) as buffer:
                yield cast(BinaryIO, buffer)
                _upload(buffer, temporary, path)
        else:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            with open(temporary, "wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())  # A runner may checkpoint as soon as we return.
            os.replace(temporary, path)
    except BaseException:
        with suppress(OSError, ReadError):
            delete([temporary])
        raise


def _upload(content: IO[bytes], temporary: str, url: str) -> None:
    with _remote(url) as filesystem:
        if url.startswith("s3://") and not content.tell():
            # Beam would complete an upload of no parts, which S3 refuses.
            from apache_beam.io.aws import s3io

            bucket, key = s3io.parse_s3_path(url)
            s3io.S3IO(options=_options()).client.client.put_object(Bucket=bucket, Key=key)
            return
        content.seek(0)
        with filesystem.create(temporary) as file:
            shutil.copyfileobj(content, file)
    rename(temporary, url)


def rename(source: str, target: str) -> None:
    """Replaces any file at `target`."""
    if not is_url(source):
        os.replace(source, target)
        return
    with _remote(target) as filesystem:
        if not (target.startswith(_HDFS) and filesystem.exists(target)):
            filesystem.rename([source], [target])
            return
        # HDFS does not rename onto a file. The old one is kept until the new one is in place.
        filesystem.rename([target], [old := _hidden(target, "old")])
        try:
            filesystem.rename([source], [target])
        except BaseException:
            filesystem.rename([old], [target])
            raise
        filesystem.delete([old])


def delete(paths: Sequence[str]) -> None:
    if paths and is_url(paths[0]):
        with _remote(paths[0]) as filesystem:
            filesystem.delete(list(paths))
    else:
        for path in paths:
            os.remove(path)

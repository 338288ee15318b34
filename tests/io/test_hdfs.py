"""Beam's filesystem for HDFS, over a stand-in for its client that keeps files in a local folder."""

from types import SimpleNamespace

import pytest
from apache_beam.io import hadoopfilesystem
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions

from beam_csm.io import files


class HdfsError(Exception):
    pass


class Client:
    """Like HDFS, it lists one level, and refuses to rename onto a file."""

    def __init__(self, root):
        self._root, self.refused_ending = root, None

    def _local(self, path):
        return self._root / path.lstrip("/")

    def status(self, path, strict=True):
        if not (local := self._local(path)).exists():
            return None
        kind = "DIRECTORY" if local.is_dir() else "FILE"
        return {"type": kind, "length": local.stat().st_size, "modificationTime": 0}

    def list(self, path, status):
        names = [child.name for child in self._local(path).iterdir()]
        return [(name, self.status(f"{path}/{name}")) for name in names]

    def rename(self, source, target):
        if self._local(target).exists() or source.endswith(self.refused_ending or "/"):
            raise HdfsError(f"unable to rename {source}")
        self._local(source).rename(self._local(target))

    def delete(self, path, recursive):
        self._local(path).unlink(missing_ok=True)

    def write(self, path):
        self._local(path).parent.mkdir(parents=True, exist_ok=True)
        return self._local(path).open("wb")


@pytest.fixture(autouse=True)
def client(tmp_path, monkeypatch):
    client = Client(tmp_path)
    library = SimpleNamespace(InsecureClient=lambda *_, **__: client, HdfsError=HdfsError)
    options = PipelineOptions([], hdfs_host="127.0.0.1", hdfs_port=1, hdfs_user="test")
    monkeypatch.setattr(hadoopfilesystem, "hdfs", library)
    monkeypatch.setattr(FileSystems, "_pipeline_options", options, raising=False)
    return client


def write(url, content=b"x"):
    with files.create(url) as file:
        file.write(content)


def test_a_file_is_replaced_or_else_left_as_it_was(client, tmp_path):
    write("hdfs://out/run.json", b"first")
    write("hdfs://out/run.json", b"second")
    client.refused_ending = ".tmp"
    with pytest.raises(OSError, match="hdfs://out/run"):
        write("hdfs://out/run.json", b"third")
    assert [(path.name, path.read_bytes()) for path in (tmp_path / "out").iterdir()] == [
        ("run.json", b"second")
    ]


def test_files_are_found_at_any_depth_and_folders_are_not_files():
    top, day, hour = urls = ["hdfs://in/a.csv", "hdfs://in/day/b.csv", "hdfs://in/day/h/c.csv"]
    for url in urls:
        write(url)
    assert files.descendants("hdfs://in") == files.match("hdfs://in/**/*.csv") == [top, day, hour]
    assert files.children("hdfs://in") == files.match(top) == [top]
    assert files.match("hdfs://in/d*/*") == [day]
    assert files.match("hdfs://in/day") == files.children("hdfs://nowhere") == []

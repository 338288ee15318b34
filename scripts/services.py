#!/usr/bin/env python3
"""Installs runners, Kafka and stores, and runs them on this machine for as long as they are needed.

    scripts/services.py install               once; needs Go, a JDK (17 or later) and Maven
    scripts/services.py run flink kafka       a shell with their addresses in its environment
    scripts/services.py run prism -- COMMAND  the same for one command
    scripts/services.py run cluster kafka     Flink as in production, in several processes
    scripts/services.py run postgresql redis  stores; they need Debian's packages

The services stop when the shell or the command ends. Tests and benchmarks import this file and use
each service's function as a context manager.
"""

import argparse
import contextlib
import fcntl
import hashlib
import json
import os
import re
import secrets
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
import tempfile
import time
import urllib.parse
import venv
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "beam-csm" / "services"
HOST = "127.0.0.1"
PRISM_MODULE = "github.com/apache/beam/sdks/v2/go/cmd/prism@v2.78.0"
COPY_JARS = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"
JAVA_TOOLS = ("java", "javac", "mvn")
TOOLS = {"prism": ("go",), "flink": JAVA_TOOLS, "kafka": JAVA_TOOLS, "debezium": JAVA_TOOLS}
"""What this script builds, and with which tools."""
PACKAGED = {"postgresql": ("postgres", "postgresql"), "redis": ("redis-server", "redis-server")}
"""What the system must supply: a program, and the Debian package that has it."""
SERVICES = {name: name for name in (*TOOLS, *PACKAGED)} | {"cluster": "flink"}
"""What each needs to have installed."""
READERS = ("legacy", "splittable")
START_SECONDS = 180
TASK_MANAGER_HEAP_MIB = 1200


class ServiceError(Exception):
    """A service could not be installed or started."""


@dataclass
class Service:
    address: str
    process: subprocess.Popen[bytes]
    log: Path
    crash_signal: int

    def kill(self) -> None:
        """Ends it at once, as a crash would."""
        self.process.send_signal(self.crash_signal)
        self.process.wait()


@dataclass
class Cluster(Service):
    """Beam's job server, in front of a Flink cluster whose REST API is at `rest`."""

    rest: str
    task_managers: list[Service]
    start_task_manager: Callable[[], Service]


@dataclass
class Restartable(Service):
    """After `kill`, `start_again` brings it back with the same address and data."""

    start: Callable[[], Service]

    def start_again(self) -> None:
        self.process = self.start().process


def _java_sources(name: str) -> list[Path]:
    return [HERE / "Launcher.java", *[HERE / "ChangesToKafka.java"] * (name == "debezium")]


def _program(name: str) -> str | None:
    """Debian keeps PostgreSQL's programs off the PATH, in a folder for each version."""
    versions = sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True)
    return shutil.which(name, path=os.pathsep.join([os.environ["PATH"], *map(str, versions)]))


def home(name: str) -> Path:
    """The folder is named after its recipe, so that a changed recipe is installed afresh."""
    if name == "prism":
        recipe = PRISM_MODULE.encode()
    else:
        recipe = b"".join(map(Path.read_bytes, [HERE / f"maven/{name}.xml", *_java_sources(name)]))
    return CACHE / f"{name}-{hashlib.sha256(recipe).hexdigest()[:12]}"


def why_unavailable(name: str) -> str | None:
    """What keeps the service from starting, or None."""
    if name in PACKAGED:
        program, package = PACKAGED[name]
        return None if _program(program) else f"{name} is not installed: apt install {package}"
    if home(name).exists() and (name == "prism" or shutil.which("java")):
        return None
    if missing := [tool for tool in TOOLS[name] if not shutil.which(tool)]:
        return f"{name} needs {' and '.join(missing)} on the PATH"
    return f"{name} is not installed: run scripts/services.py install"


def install(name: str) -> None:
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / f"{name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if (reason := why_unavailable(name)) is None:
            return
        if name in PACKAGED or not all(map(shutil.which, TOOLS[name])):
            raise ServiceError(reason)
        print(f"Installing {name} in {home(name)}", file=sys.stderr)
        # Built aside and then renamed, so that an interrupted install never passes for a whole one.
        with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
            folder = Path(scratch, name)
            if name == "prism":
                _check(["go", "install", PRISM_MODULE], GOBIN=str(folder))
            else:
                copy = [COPY_JARS, "-DincludeScope=runtime", f"-DoutputDirectory={folder}"]
                _check(["mvn", "-B", "-q", "-f", HERE / f"maven/{name}.xml", *copy])
                _check(["javac", "-cp", folder / "*", "-d", folder, *_java_sources(name)])
            folder.rename(home(name))


def _check(command: Sequence[object], **environment: str) -> None:
    words = list(map(str, command))
    done = subprocess.run(words, env=os.environ | environment, capture_output=True, text=True)
    if done.returncode:
        raise ServiceError(f"{words[0]} failed:\n{(done.stdout + done.stderr)[-4000:]}")


def install_wheel(source: Path, folder: Path) -> Path:
    """Makes an environment with a wheel of `source` and our own dependencies. Gives its Python."""
    venv.create(folder, symlinks=True, clear=True)
    python = folder / "bin" / "python"
    with tempfile.TemporaryDirectory() as copy:  # A build leaves files beside its source.
        clutter = shutil.ignore_patterns("__pycache__")
        shutil.copytree(source / "beam_csm", Path(copy, "beam_csm"), ignore=clutter)
        for name in ("pyproject.toml", "README.md", "LICENSE"):
            shutil.copy(source / name, copy)
        pip = [sys.executable, "-m", "pip", "--python", python]
        _check([*pip, "install", "--no-deps", "--ignore-installed", copy])
    [packages] = folder.glob("lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    return python


def worker_config(folder: Path) -> str:
    """The --environment_config for PROCESS workers that run this checkout as a wheel."""
    python = install_wheel(HERE.parent, folder / "environment")
    command = folder / "worker"
    words = shlex.join(map(str, [python, "-I", HERE / "worker.py"]))
    command.write_text(f'#!/bin/sh\nexec {words} "$@"\n')
    command.chmod(0o755)
    return json.dumps({"command": str(command)})


def _free_ports(count: int) -> list[int]:
    with contextlib.ExitStack() as stack:
        held = [stack.enter_context(socket.create_server((HOST, 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in held]


def _listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


@contextlib.contextmanager
def _serve(
    command: Sequence[object], ready: int | str, log: Path, crash_signal: int = signal.SIGKILL
) -> Iterator[Service]:
    """`ready` is the port that it will listen on, or else what it will say in its log."""
    with log.open("ab") as output:
        earlier = output.tell()
        # A session of its own keeps Ctrl-C in the user's shell from reaching it.
        process = subprocess.Popen(
            list(map(str, command)),
            # Beam brings Google's clients, which would otherwise look for a metadata server.
            env=os.environ | {"NO_GCE_CHECK": "true"},
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )

    def is_ready() -> bool:
        if isinstance(ready, int):
            return _listens(ready)
        return ready.encode() in log.read_bytes()[earlier:]

    service = Service(f"{HOST}:{ready}", process, log, crash_signal)
    with process:
        try:
            deadline = time.monotonic() + START_SECONDS
            while not is_ready():
                if process.poll() is not None or time.monotonic() > deadline:
                    said = log.read_text(errors="replace")[-4000:]
                    raise ServiceError(f"{log.stem} did not start:\n{said}")
                time.sleep(0.1)
            yield service
        finally:
            service.kill()


@contextlib.contextmanager
def _restartable(address: str, *how: Any) -> Iterator[Restartable]:
    """Takes the arguments of `_serve`."""
    with contextlib.ExitStack() as stack:

        def start() -> Service:
            return stack.enter_context(_serve(*how))

        yield Restartable(**vars(start()) | {"address": address}, start=start)


def _java(name: str, folder: Path, *options: str) -> list[object]:
    """The start of a command, up to the main class. Temporary files go inside `folder`."""
    (folder / "tmp").mkdir(parents=True, exist_ok=True)
    # A job server sends its class path to the cluster, and only jars can be sent.
    if not (launcher := folder / f"{name}-launcher.jar").exists():
        with zipfile.ZipFile(launcher, "w") as jar:
            for compiled in home(name).glob("*.class"):
                jar.write(compiled, compiled.name)
    opened = ["java.lang", "java.net", "java.nio", "java.util"]
    opened += ["java.util.concurrent.atomic", "sun.nio.ch"]
    return [
        "java",
        *(f"--add-opens=java.base/{package}=ALL-UNNAMED" for package in opened),
        "-Djava.net.preferIPv4Stack=true",
        f"-Djava.io.tmpdir={folder / 'tmp'}",
        *options,
        "-cp",
        f"{launcher}{os.pathsep}{home(name)}/*",
    ]


# The quick compiler alone halves the start of a short-lived or lightly used JVM.
_LIGHT = ("-Xmx512m", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC")


def prism_binary() -> Path:
    return home("prism") / "prism"


def prism(folder: Path) -> contextlib.AbstractContextManager[Service]:
    """Prism's job server. It listens on every interface, and ends by itself after an idle hour."""
    [port] = _free_ports(1)
    flags = [f"--job_port={port}", "--serve_http=false", "--idle_shutdown_timeout=1h"]
    return _serve([prism_binary(), *flags], port, folder / "prism.log")


def _configure_flink(folder: Path, retained: int, more: Mapping[str, object]) -> None:
    settings = {
        "execution.checkpointing.dir": (folder / "checkpoints").resolve().as_uri(),
        "execution.checkpointing.num-retained": retained,
        "restart-strategy.type": "fixed-delay",
        "restart-strategy.fixed-delay.attempts": 3,
        "restart-strategy.fixed-delay.delay": "1 s",
        **more,
    }
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "config.yaml").write_text(
        "".join(f"{name}: {json.dumps(value)}\n" for name, value in settings.items())
    )


def _job_server(
    folder: Path, master: str, *options: str
) -> contextlib.AbstractContextManager[Service]:
    port, artifact_port = _free_ports(2)
    command = _java("flink", folder, *options)
    command += ["Launcher", "org.apache.beam.runners.flink.FlinkJobServerDriver"]
    command += ["--job-host", HOST, "--job-port", port, "--artifact-port", artifact_port]
    command += ["--expansion-port", 0, "--flink-master", master, "--flink-conf-dir", folder]
    return _serve(command, port, folder / "flink.log")


def flink(
    folder: Path, restore: Path | None = None, retained: int = 1
) -> contextlib.AbstractContextManager[Service]:
    """Beam's job server, which runs each job in a Flink cluster inside its own process.

    A job's last `retained` checkpoints stay in `folder/checkpoints`. Jobs start from `restore`.
    """
    settings = {"rest.bind-port": "0"}
    if restore:  # An embedded cluster ignores Beam's --savepoint_path.
        settings["execution.state-recovery.path"] = restore.resolve().as_uri()
    _configure_flink(folder, retained, settings)
    return _job_server(folder, "[local]")


# Flink's own scripts would work these out, and a task manager does not start without them.
_TASK_MANAGER_MEMORY = {
    "framework.heap.size": "128m",
    "framework.off-heap.size": "128m",
    "task.heap.size": "1g",
    "task.off-heap.size": "256m",
    "network.min": "64m",
    "network.max": "64m",
    "managed.size": "512m",
    "jvm-metaspace.size": "256m",
    "jvm-overhead.min": "256m",
    "jvm-overhead.max": "256m",
}


@contextlib.contextmanager
def cluster(folder: Path, retained: int = 1, light: bool = False) -> Iterator[Cluster]:
    """A job manager, two task managers of two slots each with state in RocksDB, and a job server.

    `light` task managers start sooner and run more slowly.
    """
    rpc_port, rest_port = _free_ports(2)
    hosts = "jobmanager.rpc.address jobmanager.bind-host taskmanager.host taskmanager.bind-host"
    settings = {
        **dict.fromkeys([*hosts.split(), "rest.address", "rest.bind-address"], HOST),
        "jobmanager.rpc.port": rpc_port,
        "rest.port": rest_port,
        "state.backend.type": "rocksdb",
        "execution.checkpointing.savepoint-dir": (folder / "savepoints").resolve().as_uri(),
        "taskmanager.load-balance.mode": "SLOTS",
        "taskmanager.numberOfTaskSlots": 2,
        "taskmanager.cpu.cores": 1,
        **{f"taskmanager.memory.{part}": size for part, size in _TASK_MANAGER_MEMORY.items()},
        # By default each shuffle of a batch job takes a quarter of these network buffers.
        "taskmanager.network.sort-shuffle.min-buffers": 32,
        "heartbeat.interval": "1 s",  # Two that cannot be delivered mean a lost task manager.
        # It tries once a second, also while it waits for a new task manager on a busy machine.
        "restart-strategy.fixed-delay.attempts": 60,
        "classloader.resolve-order": "parent-first",  # So each job finds Beam's classes loaded.
    }
    _configure_flink(folder, retained, settings)
    with contextlib.ExitStack() as stack:

        def start(main: str, port: int, name: str, options: Sequence[str], *flags: str) -> Service:
            command = [*_java("flink", folder, *options), "Launcher"]
            command += [f"org.apache.flink.runtime.{main}", "--configDir", folder, *flags]
            return stack.enter_context(_serve(command, port, folder / f"{name}.log"))

        def start_task_manager() -> Service:
            [port] = _free_ports(1)
            main, flag = "taskexecutor.TaskManagerRunner", f"-Dtaskmanager.rpc.port={port}"
            options = [*_LIGHT * light, f"-Xmx{TASK_MANAGER_HEAP_MIB}m"]
            return start(main, port, f"task-manager-{port}", options, flag)

        main = "entrypoint.StandaloneSessionClusterEntrypoint"
        rest = start(main, rest_port, "job-manager", _LIGHT).address
        task_managers = [start_task_manager(), start_task_manager()]
        server = stack.enter_context(_job_server(folder, rest, *_LIGHT))
        yield Cluster(
            **vars(server),
            rest=rest,
            task_managers=task_managers,
            start_task_manager=start_task_manager,
        )


def expansion(folder: Path, reader: str = "legacy") -> contextlib.AbstractContextManager[Service]:
    """Adds Beam's Java Kafka connector to a Python pipeline, to run inside Flink's process."""
    [port] = _free_ports(1)
    command = _java("flink", folder, *_LIGHT)
    command += ["Launcher", "org.apache.beam.sdk.expansion.service.ExpansionService", port]
    command += ["--defaultEnvironmentType=EMBEDDED"]
    command += ["--experiments=use_deprecated_read"] if reader == "legacy" else []
    # Left to itself, it sends 200 MB of jars with each transform. Flink has them already.
    command += [f"--filesToStage={home('flink') / 'Launcher.class'}"]
    return _serve(command, port, folder / "expansion.log")


def _properties(path: Path, settings: Mapping[str, object]) -> Path:
    path.write_text("".join(f"{name}={value}\n" for name, value in settings.items()))
    return path


def kafka(folder: Path) -> contextlib.AbstractContextManager[Restartable]:
    """A cluster of one node, with its data in `folder/kafka`. Topics appear on first use."""
    port, controller_port = _free_ports(2)
    settings = {
        "node.id": 1,
        "process.roles": "broker,controller",
        "listeners": f"PLAINTEXT://{HOST}:{port},CONTROLLER://{HOST}:{controller_port}",
        "controller.listener.names": "CONTROLLER",
        "controller.quorum.voters": f"1@{HOST}:{controller_port}",
        "log.dirs": folder / "kafka",
        "log.retention.ms": -1,  # Retention goes by timestamps, and sample events are old.
        "num.partitions": 2,
        "offsets.topic.num.partitions": 1,
        "offsets.topic.replication.factor": 1,
        "transaction.state.log.num.partitions": 1,
        "transaction.state.log.replication.factor": 1,
        "transaction.state.log.min.isr": 1,
        "group.initial.rebalance.delay.ms": 0,
    }
    java = _java("kafka", folder, *_LIGHT)
    config = _properties(folder / "kafka.properties", settings)
    storage = ["format", "--ignore-formatted", "--cluster-id", "beam-csm", "--config", config]
    _check([*java, "kafka.tools.StorageTool", *storage])
    command = [*java, "Launcher", "kafka.Kafka", config]
    return _restartable(f"{HOST}:{port}", command, port, folder / "kafka.log")


def _ending_with_us(signal_name: str, *options: str) -> list[str]:
    """On Linux, the start of a command that gets this signal however this process ends."""
    return ["setpriv", *options, f"--pdeathsig={signal_name}"] if shutil.which("setpriv") else []


@contextlib.contextmanager
def postgresql(folder: Path) -> Iterator[Restartable]:
    """A new database that Debezium can follow. Its address is a URL, with a password.

    PostgreSQL refuses to run as root, and another user may not reach `folder`. So the data are in a
    temporary folder of their own.
    """
    [port], password, is_root = _free_ports(1), secrets.token_hex(8), os.geteuid() == 0
    other_user = ["--reuid=nobody", "--regid=nogroup", "--clear-groups"] * is_root
    prefix = _ending_with_us("QUIT", *other_user)
    with tempfile.TemporaryDirectory() as own:
        Path(own, "password").write_text(password)
        if is_root:
            shutil.chown(own, "nobody")
        setup = ["--username=postgres", "--auth=scram-sha-256", f"--pwfile={own}/password"]
        setup += ["--encoding=UTF8", "--no-locale", "--no-sync"]
        _check([*prefix, _program("initdb"), *setup, f"{own}/data"])
        command = [*prefix, _program("postgres"), "-D", f"{own}/data", "-h", HOST, "-p", port]
        command += ["--unix_socket_directories=", "--wal_level=logical"]
        url = f"postgresql://postgres:{password}@{HOST}:{port}/postgres"
        # SIGQUIT saves nothing either, and unlike SIGKILL it also ends the server's children.
        how = command, "ready to accept connections", folder / "postgresql.log", signal.SIGQUIT
        with _restartable(url, *how) as service:
            yield service


def redis(folder: Path) -> contextlib.AbstractContextManager[Restartable]:
    """A server that loses nothing in a crash. Its address is a URL, with a password."""
    [port], password = _free_ports(1), secrets.token_hex(8)
    command = [*_ending_with_us("KILL"), _program("redis-server"), "--bind", HOST, "--port", port]
    command += ["--requirepass", password, "--dir", folder, "--save", ""]
    command += ["--appendonly", "yes", "--appendfsync", "always"]
    url = f"redis://:{password}@{HOST}:{port}/0"
    return _restartable(url, command, "Ready to accept connections", folder / "redis.log")


def debezium(
    folder: Path, database: str, servers: str, tables: str = ".*"
) -> contextlib.AbstractContextManager[Service]:
    """Sends the changes of each table to the topic `db.SCHEMA.TABLE`, in JSON with its schema.

    Args:
        database, servers: the addresses of `postgresql` and `kafka`.
        tables: a regular expression for SCHEMA.TABLE.
    """
    url = urllib.parse.urlsplit(database)
    settings = {
        "name": "db",
        "topic.prefix": "db",
        "connector.class": "io.debezium.connector.postgresql.PostgresConnector",
        "plugin.name": "pgoutput",
        "database.hostname": url.hostname,
        "database.port": url.port,
        "database.user": url.username,
        "database.password": url.password,
        "database.dbname": url.path[1:],
        "table.include.list": tables,
        "skipped.operations": "none",  # By default it skips truncates.
        "offset.storage.file.filename": folder / "debezium.offsets",
        "errors.max.retries": -1,
        "retriable.restart.connector.wait.ms": 1000,
    }
    command = [*_java("debezium", folder, *_LIGHT), "Launcher", "ChangesToKafka"]
    command += [_properties(folder / "debezium.properties", settings), servers]
    return _serve(command, "Processing messages", folder / "debezium.log")


def run(names: Sequence[str], command: Sequence[str], args: argparse.Namespace) -> int:
    with contextlib.ExitStack() as stack:
        folder = (args.dir or Path(stack.enter_context(tempfile.TemporaryDirectory()))).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        found = {}
        if "prism" in names:
            found["PRISM_ENDPOINT"] = stack.enter_context(prism(folder)).address
        if "flink" in names:
            found["FLINK_ENDPOINT"] = stack.enter_context(flink(folder, args.restore)).address
        if "cluster" in names:
            found["WORKER_CONFIG"] = worker_config(folder)
            started = stack.enter_context(cluster(folder))
            found |= {"FLINK_ENDPOINT": started.address, "FLINK_REST": started.rest}
        if "kafka" in names:
            found["KAFKA_SERVERS"] = stack.enter_context(kafka(folder)).address
        if "postgresql" in names:
            found["POSTGRESQL_URL"] = stack.enter_context(postgresql(folder)).address
        if "redis" in names:
            found["REDIS_URL"] = stack.enter_context(redis(folder)).address
        if "debezium" in names:
            stack.enter_context(debezium(folder, found["POSTGRESQL_URL"], found["KAFKA_SERVERS"]))
        if "FLINK_ENDPOINT" in found and "kafka" in names:
            found["EXPANSION_SERVICE"] = stack.enter_context(expansion(folder, args.reader)).address
        for name, address in found.items():
            print(f"{name}={re.sub('//.*@', '//***@', address)}", file=sys.stderr)
        print(f"Logs and data are in {folder}. Leaving stops the services.", file=sys.stderr)
        child = stack.enter_context(subprocess.Popen(command, env=os.environ | found))
        stack.callback(child.send_signal, signal.SIGHUP)  # A shell ignores SIGTERM.
        return child.wait()


def main(arguments: list[str]) -> int:
    cut = arguments.index("--") if "--" in arguments else len(arguments)
    command = arguments[cut + 1 :] or [os.environ.get("SHELL", "sh")]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("action", choices=["install", "run"])
    parser.add_argument(
        "names",
        nargs="*",
        metavar="SERVICE",
        help="prism, flink, kafka (by default these three), cluster, postgresql, redis, debezium",
    )
    parser.add_argument("--dir", type=Path, help="keep logs, topics and checkpoints here")
    parser.add_argument("--restore", type=Path, help="a chk-N folder for Flink's jobs to resume")
    parser.add_argument("--reader", choices=READERS, default=READERS[0], help="of Kafka topics")
    args = parser.parse_intermixed_args(arguments[:cut])
    names = args.names or ["prism", "flink", "kafka", *["debezium"] * (args.action == "install")]
    if unknown := sorted(set(names) - set(SERVICES)):
        parser.error(f"no service is called {unknown[0]!r}; there are {', '.join(SERVICES)}")
    if "cluster" in names and "flink" in names:
        parser.error("cluster is Flink too: name one or the other")
    if args.action == "run" and "debezium" in names and not {"postgresql", "kafka"} <= set(names):
        parser.error("debezium reads from postgresql and writes to kafka: name them too")
    if "cluster" in names and args.restore:
        parser.error("on a cluster, each job takes its own checkpoint with --savepoint_path")
    if args.restore and not (args.restore / "_metadata").is_file():
        parser.error(f"{args.restore} is not a complete checkpoint: it has no _metadata file")
    for ending in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, lambda number, _: sys.exit(128 + number))
    try:
        for name in names:
            install(SERVICES[name])
        return run(names, command, args) if args.action == "run" else 0
    except (ServiceError, OSError) as error:
        print(f"{parser.prog}: {error}", file=sys.stderr)
        return 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

"""Speed, latency and memory with many keys, from Kafka through Flink to Kafka.

    python -m benchmarks.flink ratios [FLAG...]     against a job that only parses and answers
    python -m benchmarks.flink many-keys [FLAG...]  more keys than the workers' caches hold
    python -m benchmarks.flink stores [FLAG...]     shelves to a store, against deltas to Kafka

Other flags go to `beam-csm select`. Empty deltas are written too, so that each event has its
answer. The broker, Flink, the Python workers and this program share the machine.
"""

import argparse
import contextlib
import json
import os
import random
import re
import statistics
import subprocess
import sys
import tempfile
import time
import uuid
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from confluent_kafka import Consumer, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic

from beam_csm.io.stores.store import Store
from benchmarks.measure import Row, at_most, speed_up
from scripts import services
from scripts.flink_api import FlinkJob

PARALLELISM = 2
SILENCE_SECONDS = 300
CHECKPOINT_SECONDS = 10
WARM_KEYS = 10
WATCHED_KEYS = 200
ROUNDS = 3
SELECT = [
    *("-k", "20", "--oracle", "coverage", "--field", "tags", "--key", "key"),
    *("--max-changes", "1", "--keep-empty"),
]
BEAM = [
    *("--runner=PortableRunner", f"--parallelism={PARALLELISM}"),
    f"--checkpointing_interval={1000 * CHECKPOINT_SECONDS}",
]
# What docs/runners.md advises.
GROUPS = ["--key-groups=16"]
BUNDLES = ["--max_bundle_time_mills=150", "--max_bundle_size=20000"]


class Load:
    """Sends events to one key after another, and times their deltas."""

    def __init__(self, servers: str) -> None:
        self.worker: subprocess.Popen[bytes] | None = None
        self.name = uuid.uuid4().hex
        self.source, self.sink = f"events-{self.name}", f"deltas-{self.name}"
        config = {"bootstrap.servers": servers, "log_level": 0}
        admin = AdminClient(config)
        topics = [NewTopic(name, PARALLELISM) for name in (self.source, self.sink)]
        for created in admin.create_topics(topics).values():
            created.result()
        self._producer = Producer(config | {"queue.buffering.max.messages": 0})
        self._consumer = Consumer(config | {"group.id": "benchmark", "enable.auto.commit": False})
        self._consumer.assign([TopicPartition(self.sink, part, 0) for part in range(PARALLELISM)])
        self._draw, self._sent = random.Random(0), 0
        self._unanswered: dict[str, float] = {}

    def close(self) -> None:
        self._consumer.close()

    def warm_up(self, count: int) -> None:
        """Lets both kinds of code be compiled, on keys that are not used again."""
        self.run(count, WARM_KEYS, prefix="warm")

    def run(
        self, count: int, keys: int, rate: float = np.inf, prefix: str = "key"
    ) -> tuple[float, list[float]]:
        """The seconds from the first event to the last delta, and each event's wait."""
        start = heard = time.monotonic()
        first, waits = self._sent, []
        while len(waits) < count:
            now = time.monotonic()
            while self._sent - first < min(count, (now - start + 1e-9) * rate):
                self._send(f"{prefix}{self._sent % keys}")
            for message in self._consumer.consume(10_000, 0.02):
                sent = self._unanswered.pop(json.loads(message.value())["event_id"], None)
                if sent is not None:
                    heard = time.monotonic()
                    waits.append(heard - sent)
            ended = self.worker is not None and self.worker.poll() is not None
            if ended or time.monotonic() - heard > SILENCE_SECONDS:
                sys.exit(f"{count - len(waits)} events got no delta")
        return heard - start, waits

    def run_to_store(self, url: str, count: int, keys: int, prefix: str) -> float:
        """The seconds from the first event until the store has the last shelves.

        Every event must change its shelf. Only the last keys to get an event are watched, since
        reading all would cost more than writing them. They lie in every group and partition.
        """
        start, names = time.monotonic(), [f"{prefix}{n % keys}" for n in range(count)]
        for name in names:
            self._send(name)
        self._producer.flush()
        seqs = Counter(names)
        with contextlib.closing(Store(url)) as store:
            for name in reversed(names[-WATCHED_KEYS:]):
                while (shelf := store.read(name, "")) is None or shelf.seq < seqs[name]:
                    if time.monotonic() - start > SILENCE_SECONDS:
                        sys.exit(f"the key {name} did not get its last shelf")
                    time.sleep(0.1)
        return time.monotonic() - start

    def _send(self, key: str) -> None:
        name = str(self._sent)
        tags = [f"tag{self._draw.randrange(1000)}" for _ in range(5)]
        self._unanswered[name] = time.monotonic()
        self._producer.produce(self.source, json.dumps({"id": name, "key": key, "tags": tags}), key)
        self._sent += 1


class Bench:
    """A broker and an expansion service, for one job after another."""

    def __init__(self, stack: contextlib.ExitStack) -> None:
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self._kafka = stack.enter_context(services.kafka(self.folder)).address
        self._expansion = stack.enter_context(services.expansion(self.folder)).address

    @contextlib.contextmanager
    def job(
        self, flink: services.Service, flags: list[str], selects: bool, store: str | None = None
    ) -> Iterator[Load]:
        with contextlib.closing(Load(self._kafka)) as load:
            command = ["benchmarks.answer_job", self._kafka, load.source, load.sink]
            command += [self._expansion]
            if selects:
                command = ["beam_csm", "select", f"kafka://{self._kafka}/{load.source}", *SELECT]
                topic = f"kafka://{self._kafka}/{load.sink}"
                command += [f"--store={store}" if store else f"--kafka-output={topic}"]
                command += [f"--kafka-expansion-service={self._expansion}"]
                command += [f"--output={self.folder / load.name}"]
            command += [*BEAM, f"--job_endpoint={flink.address}", f"--job_name={load.name}", *flags]
            with subprocess.Popen([sys.executable, "-m", *command], stdout=sys.stderr) as process:
                load.worker = process
                try:
                    yield load
                finally:
                    process.kill()


def ratios(bench: Bench, args: argparse.Namespace, flags: list[str]) -> Iterator[Row]:
    """Each job has Flink in one new process, and one Python worker."""
    keys, events = args.keys or 10_000, args.events or 50_000

    def measure(name: str, flags: list[str], selects: bool) -> tuple[float, float]:
        with (
            services.flink(bench.folder / name) as flink,
            bench.job(flink, ["--environment_type=LOOPBACK", *flags], selects) as load,
        ):
            load.warm_up(events // 5)
            rounds = [load.run(events, keys, prefix=f"round{n}-")[0] for n in range(ROUNDS)]
            seconds = statistics.median(rounds)
            _, waits = load.run(round(args.rate * args.seconds), keys, args.rate)
        median, tail = np.percentile(waits, [50, 99])
        print(
            f"{name}: {events / seconds:,.0f} events/s ({min(rounds):.1f} to {max(rounds):.1f} s); "
            f"at {args.rate:g} events/s the median "
            f"latency is {median:.2f} s and the 99th percentile {tail:.2f} s",
            flush=True,
        )
        return seconds, median

    their_seconds, their_wait = measure("answering", [], selects=False)
    seconds, wait = measure("selecting", [*GROUPS, *BUNDLES, *flags], selects=True)
    yield speed_up(f"{events:,} events over {keys:,} new keys", seconds, their_seconds, 0.5)
    yield at_most(f"median latency at {args.rate:g} events/s", wait / their_wait, 1, "×")


def cpu_seconds(pid: int) -> float:
    """The CPU time of all that a process has started, by Linux's /proc."""
    total = 0.0
    for children in Path(f"/proc/{pid}/task").glob("*/children"):
        with contextlib.suppress(OSError):
            for child in children.read_text().split():
                ticks = Path(f"/proc/{child}/stat").read_text().rpartition(")")[2].split()[11:15]
                total += sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK") + cpu_seconds(int(child))
    return total


def stores(bench: Bench, args: argparse.Namespace, flags: list[str]) -> Iterator[Row]:
    """Each job has Flink in one new process, and one Python worker."""
    keys, events = args.keys or 10_000, args.events or 50_000
    flags = ["--environment_type=LOOPBACK", *GROUPS, *BUNDLES, *flags]

    def measure(name: str, url: str | None = None) -> float:
        with (
            services.flink(bench.folder / name) as flink,
            bench.job(flink, flags, True, url) as load,
        ):

            def run(count: int, keys: int, prefix: str) -> float:
                if url is None:
                    return load.run(count, keys, prefix=prefix)[0]
                return load.run_to_store(url, count, keys, prefix)

            run(events // 5, keys // 5, "warm")
            cpu = cpu_seconds(os.getpid())
            seconds = statistics.median(run(events, keys, f"round{n}-") for n in range(ROUNDS))
            micros = 1e6 * (cpu_seconds(os.getpid()) - cpu) / (ROUNDS * events)
        print(f"{name}: {events / seconds:,.0f} events/s, {micros:.0f} µs of CPU each", flush=True)
        return seconds

    kafka_seconds = measure("kafka")
    for name in ("postgresql", "redis"):
        with getattr(services, name)(bench.folder) as server:
            with contextlib.closing(Store(server.address)) as store:
                store.prepare()  # So it can be read before the job has started.
            seconds = measure(name, server.address)
        yield speed_up(f"{name}, {keys:,} new keys, against Kafka", seconds, kafka_seconds, 0.7)


def peak_mib(process: Path) -> float:
    found = re.search(r"VmHWM:\s*(\d+) kB", (process / "status").read_text())
    return int(found[1]) / 1024 if found else 0


def workers_of(folder: Path) -> Iterator[Path]:
    """The entries in Linux's /proc of the Python workers that were installed in `folder`."""
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if (process / "cmdline").read_text(errors="replace").startswith(str(folder)):
                yield process


def many_keys(bench: Bench, args: argparse.Namespace, flags: list[str]) -> Iterator[Row]:
    """On a cluster with RocksDB. The keys come round-robin, so none is cached when it is needed."""
    keys = args.keys or 100_000
    events = args.events or 2 * keys
    flags = [*GROUPS, *BUNDLES, *flags, "--environment_type=PROCESS"]
    flags += [f"--environment_config={services.worker_config(bench.folder)}"]
    with (
        services.cluster(bench.folder / "cluster") as cluster,
        bench.job(cluster, flags, selects=True) as load,
    ):
        load.warm_up(keys // 10)
        for what, count in ((f"one for each of {keys:,} new keys", keys), ("more", events)):
            yield Row(f"{count:,} events, {what}", f"{count / load.run(count, keys)[0]:,.0f}/s")
        job = FlinkJob(cluster.rest, load.name)
        begun = job.checkpoint().get("id", 0)
        while (checkpoint := job.checkpoint()).get("id", 0) < begun + 2:
            if job.state() != "RUNNING":
                sys.exit("the job failed before its last checkpoint")
            time.sleep(1)
        size, seconds = checkpoint["state_size"] / 2**20, checkpoint["end_to_end_duration"] / 1000
        yield Row("a checkpoint", f"{size:,.1f} MiB in {seconds:.1f} s")
        managers = [Path(f"/proc/{each.process.pid}") for each in cluster.task_managers]
        for kind, each in (("Python worker", workers_of(bench.folder)), ("task manager", managers)):
            peaks = ", ".join(f"{peak:,.0f}" for peak in map(peak_mib, each))
            yield Row(f"peak memory of each {kind}", f"{peaks} MiB")


def main() -> None:
    benchmarks = {"ratios": ratios, "many-keys": many_keys, "stores": stores}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("benchmark", choices=benchmarks)
    parser.add_argument("--keys", type=int, help="default: 10,000, and 100,000 for many-keys")
    parser.add_argument("--events", type=int, help="default: 50,000, and two a key for many-keys")
    parser.add_argument("--rate", type=float, default=500, help="events/s while latency is timed")
    parser.add_argument("--seconds", type=float, default=30, help="for which latency is timed")
    args, flags = parser.parse_known_args()
    for name in ("flink", "kafka"):
        services.install(name)

    print(f"{os.cpu_count()} cores, flags: {' '.join(flags) or 'none'}")
    with contextlib.ExitStack() as stack:
        for row in benchmarks[args.benchmark](Bench(stack), args, flags):
            print(": ".join(filter(None, row)), flush=True)


if __name__ == "__main__":
    main()

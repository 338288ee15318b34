"""The producer's and the consumer's side of a test's topics."""

from functools import partial

from confluent_kafka import Consumer, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic

from beam_csm.io import decode_delta

PARTITIONS = 2
TIMEOUT_SECONDS = 120


def _note(reports, number, error, message):
    reports[number] = error, message.timestamp()[1]


class Broker:
    def __init__(self, service):
        self.service, self.servers = service, service.address
        self._config = {"bootstrap.servers": self.servers, "log_level": 0}

    def url(self, topic):
        return f"kafka://{self.servers}/{topic}"

    def create(self, *topics, timestamp_type="CreateTime"):
        admin, config = AdminClient(self._config), {"message.timestamp.type": timestamp_type}
        wanted = [NewTopic(topic, PARTITIONS, config=config) for topic in topics]
        for created in admin.create_topics(wanted, request_timeout=TIMEOUT_SECONDS).values():
            created.result()

    def produce(self, topic, messages, transaction=None):
        """Each message is the keyword arguments of `Producer.produce`. Gives their timestamps.

        Args:
            transaction: "commit" or "abort", to write them in one.
        """
        config = {"transactional.id": topic} if transaction else {"enable.idempotence": True}
        producer, reports = Producer(self._config | config), {}
        if transaction:
            producer.init_transactions(TIMEOUT_SECONDS)
            producer.begin_transaction()
        for number, message in enumerate(messages):
            producer.produce(topic, **message, on_delivery=partial(_note, reports, number))
        assert producer.flush(TIMEOUT_SECONDS) == 0
        assert not any(error for error, _ in reports.values())
        if transaction:
            getattr(producer, f"{transaction}_transaction")(TIMEOUT_SECONDS)
        return [reports[number][1] for number in sorted(reports)]

    def reader(self, topic, group="unused"):
        return Reader(self._config | {"group.id": group, "enable.auto.commit": False}, topic)


class Reader:
    """Follows a topic from its start, without joining its group."""

    def __init__(self, config, topic):
        self._consumer, self._messages = Consumer(config), []
        self._partitions = [TopicPartition(topic, number, 0) for number in range(PARTITIONS)]
        self._consumer.assign(self._partitions)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._consumer.close()

    def messages(self):
        """All so far. Those of one partition are in order."""
        while more := self._consumer.consume(10_000, 0.05):
            self._messages += [message for message in more if not message.error()]
        return self._messages

    def deltas(self):
        return [decode_delta(message.value()) for message in self.messages()]

    def committed(self):
        """The number of messages that the group has done with."""
        places = self._consumer.committed(self._partitions, TIMEOUT_SECONDS)
        return sum(max(place.offset, 0) for place in places)

"""The requests that a local stream makes of a subscription. Those that take time are made in threads.

It pulls with one plain request after another. Each then has an answer, even an empty one, where a streaming pull
that has stalled looks just like a subscription that is drained.
"""

import contextlib
import queue
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from panpriv_beam.connectors.pubsub import client
from panpriv_beam.connectors.pubsub.deliveries import Deliveries
from panpriv_beam.errors import PanprivError, Unreachable

LONGEST_LEASE = 600
_PULL_SECONDS = 120  # With nothing to give, the service holds a pull for a while before it answers.
_PAUSE_SECONDS, _WAIT_SECONDS, _LOOK_AGAIN_SECONDS = 0.5, 0.05, 30
_MOST_QUEUED, _THREADS = 32, 8
_USUAL_RETENTION = 7 * 86_400
_NO_TOPIC = "_deleted-topic_"


class Terms(NamedTuple):
    """A subscription's settings, with times in seconds. The defaults are for one that the job may not look at."""

    lease: int = LONGEST_LEASE
    """For how long a message that was pulled is given to nobody else."""
    backoff: int = LONGEST_LEASE
    """For how much longer it may then stay away."""
    retention: int = _USUAL_RETENTION
    is_known: bool = False
    is_ordered: bool = False
    has_dead_letters: bool = False


class Answer(NamedTuple):
    """To one pull. Its times are on the monotonic clock."""

    asked_at: float
    answered_at: float
    deliveries: Deliveries | None
    """None if the pull failed."""
    error: PanprivError | None = None


class Subscription:
    def __init__(self, name: str, time_attribute: str | None) -> None:
        self.name = name
        self._attribute = time_attribute
        self._client = client.connect("SubscriberClient")
        self._answers: queue.Queue[Answer] = queue.Queue(_MOST_QUEUED)
        self._puller = threading.Thread(target=self._keep_pulling, daemon=True)
        self._requests = ThreadPoolExecutor(_THREADS)
        self._closed = threading.Event()

    def terms(self) -> Terms:
        try:
            with client.asking(self.name, "subscriptions.get"):
                found = self._client.get_subscription(subscription=self.name, retry=None, timeout=client.SECONDS)
        except client.Forbidden:
            return Terms()
        if found.topic == _NO_TOPIC or found.detached:
            raise client.Missing(f"{self.name} has lost its topic. Delete it, and subscribe again.")
        settings = type(found).pb(found)
        backoff = settings.retry_policy.maximum_backoff.seconds or LONGEST_LEASE
        return Terms(
            lease=found.ack_deadline_seconds or 10,
            backoff=backoff if settings.HasField("retry_policy") else 0,
            retention=settings.message_retention_duration.seconds or _USUAL_RETENTION,
            is_known=True,
            is_ordered=found.enable_message_ordering,
            has_dead_letters=settings.HasField("dead_letter_policy"),
        )

    def create(self, topic: str) -> None:
        request = {"name": self.name, "topic": topic, "ack_deadline_seconds": 10}
        with client.asking(topic, "subscriptions.create and pubsub.topics.attachSubscription"):
            self._client.create_subscription(request, retry=None, timeout=client.SECONDS)

    def delete(self) -> None:
        with contextlib.suppress(PanprivError), client.asking(self.name, "subscriptions.delete"):
            self._client.delete_subscription(subscription=self.name, retry=None, timeout=client.SECONDS)

    def answers(self) -> list[Answer]:
        """Those that have come, in order. Pulling begins with the first call."""
        if self._puller.ident is None:
            self._puller.start()
        with contextlib.suppress(queue.Empty):
            first = self._answers.get(timeout=_WAIT_SECONDS)
            return [first, *(self._answers.get() for _ in range(self._answers.qsize()))]
        return []

    def acknowledge(self, ack_ids: Sequence[str]) -> None:
        self._send(self._client.acknowledge, ack_ids)

    def extend(self, ack_ids: Sequence[str], seconds: int) -> None:
        self._send(self._client.modify_ack_deadline, ack_ids, ack_deadline_seconds=seconds)

    def close(self) -> None:
        """Acknowledgements that are under way get a moment."""
        self._closed.set()
        waiter = threading.Thread(target=self._requests.shutdown, daemon=True)
        waiter.start()
        waiter.join(client.SECONDS / 3)
        self._requests.shutdown(wait=False, cancel_futures=True)
        self._client.transport.close()

    def _send(self, method: Callable[..., Any], ack_ids: Sequence[str], **more: int) -> None:
        """If one fails, its messages come again, and are known by their IDs."""
        for at in range(0, len(ack_ids), client.MOST_A_REQUEST):
            request = {"subscription": self.name, "ack_ids": ack_ids[at : at + client.MOST_A_REQUEST], **more}
            self._requests.submit(method, request, retry=None, timeout=client.SECONDS)

    def _keep_pulling(self) -> None:
        looked_at = time.monotonic()
        with contextlib.suppress(ValueError):  # The channel has been closed.
            while not self._closed.is_set():
                asked_at, deliveries, error = time.monotonic(), None, None
                try:
                    if asked_at - looked_at > _LOOK_AGAIN_SECONDS:  # One that has lost its topic still answers.
                        self.terms()
                        looked_at = asked_at
                    deliveries = self._pull()
                except PanprivError as failure:
                    error = failure
                self._put(Answer(asked_at, time.monotonic(), deliveries, error))
                self._closed.wait(_PAUSE_SECONDS if error else 0)

    def _put(self, answer: Answer) -> None:
        while not self._closed.is_set():
            with contextlib.suppress(queue.Full):
                return self._answers.put(answer, timeout=_PAUSE_SECONDS)

    def _pull(self) -> Deliveries:
        request = {"subscription": self.name, "max_messages": client.MOST_A_REQUEST}
        with client.asking(self.name, "subscriptions.consume"):
            answer = self._client.pull(request, retry=None, timeout=_PULL_SECONDS)
        received = type(answer).pb(answer).received_messages  # The wrappers around these are many times slower.
        messages = [each.message for each in received]
        ids, times = [each.message_id for each in messages], [each.publish_time.ToMicroseconds() for each in messages]
        if not (all(ids) and all(times)):
            raise Unreachable(f"Pub/Sub gave a message of {self.name} with no ID or no time.")
        attributes = [each.attributes.get(self._attribute) if self._attribute else None for each in messages]
        values = [each.data for each in messages]
        return Deliveries.of(ids, [each.ack_id for each in received], values, np.array(times, np.int64), attributes)

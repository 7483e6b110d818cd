"""A Pub/Sub topic or subscription as a stream's input.

In this process, a message is acknowledged only once a checkpoint has it. Delivery is at least once, so the checkpoint
also has the IDs of recent messages, and one that comes again is passed over.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from panpriv_beam.connectors.backlog import Positions, Starts, TopicIds
from panpriv_beam.connectors.base import Runner
from panpriv_beam.connectors.checked_clock import CheckedClock
from panpriv_beam.connectors.pubsub import client
from panpriv_beam.connectors.pubsub.backlog import PubSubBacklog
from panpriv_beam.connectors.pubsub.deliveries import Deliveries, SeenIds
from panpriv_beam.connectors.pubsub.drain import QUIET_SECONDS, Drain
from panpriv_beam.connectors.pubsub.leases import Leases
from panpriv_beam.connectors.pubsub.subscription import Answer, Subscription, Terms
from panpriv_beam.connectors.sink import Sink
from panpriv_beam.connectors.stream_source import Messages, Opening, Recovery, StreamSource
from panpriv_beam.errors import PanprivError
from panpriv_beam.parsing.settings import Parsing
from panpriv_beam.parsing.values.cleaning import Cleaner
from panpriv_beam.sections import Section, Text
from panpriv_beam.windowing import coverage
from panpriv_beam.windowing.coverage import Gap
from panpriv_beam.windowing.windows import LATEST, SECOND

REMEMBERED = 600 * SECOND
"""For so long, past a lease and once the subscription is drained, a message is known when it comes again."""
_EXPIRY_MARGIN = 60 * SECOND
_NOTES = np.dtype([("complete_until", "<i8"), ("began", "<i8")])


class PubSubInput(Section):
    subscription: Text | None = None
    topic: Text | None = None
    time_attribute: Text | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        return self.one_of("subscription", "topic")


class PubSubSource(StreamSource):
    can_read_again = False
    default_runner = "BundleBasedDirectRunner"

    def __init__(self, parsing: Parsing, settings: PubSubInput, dead_letters: Sink | None) -> None:
        super().__init__(parsing, settings.subscription or settings.topic or "")
        self.topics = [self.place]
        self.topic_ids = {}
        self.dead_letters = dead_letters
        self.time_attribute = settings.time_attribute
        self.beam_starts = Starts.AT_THE_END if settings.topic else Starts.AFTER_ACKNOWLEDGED
        self._settings = settings
        self._clients = contextlib.ExitStack()
        self._has_subscribed = False

    def check_runner(self, runner: Runner, is_stream: bool) -> None:
        if not (runner.is_direct or runner.is_dataflow):
            raise PanprivError(
                f"{runner.name} cannot read Pub/Sub. Leave --runner out to run locally, or use DataflowRunner."
            )

    def read_on_beam(self, runner: Runner) -> Any:
        """The time attribute is read later: Beam's reader fails on a malformed one, which would stop the stream."""
        return client.pubsub_transform(
            "ReadFromPubSub", self._settings.topic, self._settings.subscription, with_attributes=True
        )

    @contextlib.contextmanager
    def backlog(self, cleaner: Cleaner, clock: CheckedClock, name: str) -> Iterator[PubSubBacklog]:
        """For a topic, it makes a subscription of that name in the topic's project."""
        self.close()
        topic, self._clock = self._settings.topic, clock
        client.check_name(self.place, "topics" if topic else "subscriptions")
        path = f"{topic.partition('/topics/')[0]}/subscriptions/{name}" if topic else self.place
        self._subscription = self._clients.enter_context(contextlib.closing(Subscription(path, self.time_attribute)))
        self._terms = self._subscribed()
        yield PubSubBacklog(path, self._terms)

    def open(self, opening: Opening) -> None:
        clock, has_run = self._clock, opening.earlier_lease is not None
        self._admission = opening.admission
        self._seen = SeenIds()
        self._leases = Leases(self._subscription, clock, self._terms.lease)
        self._opened = clock.monotonic(), clock.now()
        """On both clocks. The second is moved on if publish times show that the host's is behind."""
        self._oldest = LATEST
        self._failure: PanprivError | None = None
        self._is_missing = has_run and self._has_subscribed
        complete_until = 0
        if opening.notes:
            complete_until, self._oldest = np.frombuffer(opening.notes, _NOTES, 1)[0].tolist()
            self._seen.restore(opening.notes[_NOTES.itemsize :])
        self._drain = Drain(clock)
        self._safe_until = complete_until if has_run else clock.now()
        """No message that is still to be read was published before this, so none has expired while this is recent."""
        if has_run:
            lease = max(opening.earlier_lease or 0, self._terms.lease)
            self._drain.wait_for_leases(clock.monotonic() + lease + self._terms.backoff)
        self._earlier_lease = opening.earlier_lease or 0
        if self._settings.topic and not opening.has_state_dir:
            self._clients.callback(self._subscription.delete)

    @property
    def positions(self) -> Positions:
        return {}

    def poll(self) -> list[Messages]:
        answers = self._subscription.answers()
        new = [some for some in map(self._new_in, answers) if some and some.size]
        self._drain.advance()
        if new:
            arrived = Deliveries.joined(new)
            times = self._admission.times_of(arrived.as_messages()) if self._admission else arrived.times
            self._leases.add(arrived, times, answers[0].answered_at)
        self._leases.renew()
        due = self._leases.take_before(self._admission.horizon(self.complete_until) if self._admission else LATEST)
        unseen = self._unseen(Deliveries.joined(due)) if due else None
        return [unseen.as_messages()] if unseen and unseen.size else []

    @property
    def complete_until(self) -> int | None:
        return self._drain.complete_until

    @property
    def began(self) -> int | None:
        """The subscription may be no older than its oldest message, or than the job."""
        return min(self._oldest, self._opened[1])

    @property
    def is_lost(self) -> bool:
        return self._is_missing or self._expired_until() > max(self.complete_until or 0, self._safe_until)

    def recovery(self, positions: Positions) -> Recovery | None:
        if not self._is_missing:
            gaps = [Gap(None, self._expired_until() + _EXPIRY_MARGIN, coverage.EXPIRED)] if self.is_lost else []
            return Recovery(gaps, {}, {})
        try:
            self._terms = self._subscribed()
        except PanprivError:
            return None
        return Recovery([Gap(None, self._present(), coverage.RESUBSCRIBED)], {}, {})

    def seek(self, positions: Positions, topic_ids: TopicIds | None = None) -> None:
        """It can only go on after a recovery."""
        self._is_missing = False
        self._safe_until = max(self._safe_until, self._expired_until() + _EXPIRY_MARGIN // 2)

    def notes(self) -> bytes:
        head = np.array([(max(self.complete_until or 0, self._safe_until), self.began)], _NOTES)
        return head.tobytes() + self._seen.to_bytes()

    def commit(self) -> None:
        self._leases.acknowledge_the_counted()
        if self.complete_until:
            self._seen.forget_before(self.complete_until - REMEMBERED - (self.lease + self._terms.backoff) * SECOND)

    @property
    def lease(self) -> int:
        is_waiting = self._clock.monotonic() < self._drain.hidden_until
        return max(self._leases.longest, self._earlier_lease * is_waiting)

    def lease_is_stored(self) -> None:
        self._leases.allow_the_longest()

    def holding(self) -> tuple[str, str] | None:
        if self._failure:
            return "all", "there is no such subscription" if self._is_missing else "Pub/Sub does not answer"
        if self._clock.monotonic() < self._drain.hidden_until:
            return "all", "leased messages may still come back"
        is_behind = self._clock.now() - (self.complete_until or self._opened[1]) > 2 * QUIET_SECONDS * SECOND
        return ("all", "the subscription is not known to be drained") if is_behind else None

    def close(self) -> None:
        self._clients.close()

    def _subscribed(self) -> Terms:
        try:
            return self._subscription.terms()
        except client.Missing:
            if not self._settings.topic:
                raise
        self._subscription.create(self._settings.topic)
        self._has_subscribed = True
        return self._subscription.terms()

    def _new_in(self, answer: Answer) -> Deliveries | None:
        """Without the messages that it has given before."""
        self._failure, deliveries = answer.error, answer.deliveries
        if deliveries is None:
            if isinstance(answer.error, client.Forbidden):
                raise answer.error
            self._is_missing |= isinstance(answer.error, client.Missing)
            self._drain.wait_for_leases(answer.answered_at + self._terms.lease + self._terms.backoff)
            return None
        is_seen = self._seen.has(deliveries.ids)
        if is_seen.any():
            self._seen.add(deliveries.ids[is_seen], self._clock.latest())
            self._leases.add(deliveries.take(is_seen), None, answer.answered_at)
        new = deliveries.take(~is_seen)
        self._drain.note(answer.asked_at, answer.answered_at, deliveries.size, new.times)
        if new.size:
            self._clock.witness(new.times)
            self._oldest = min(self._oldest, int(new.times.min()))
            at, opened = self._opened
            self._opened = at, max(opened, int(new.times.max()) - round((answer.answered_at - at) * SECOND))
        return new

    def _unseen(self, deliveries: Deliveries) -> Deliveries:
        """A message may have come twice while it was held back."""
        _, first = np.unique(deliveries.ids, return_index=True)
        new = deliveries.take(first[~self._seen.has(deliveries.ids[first])])
        self._seen.add(new.ids, max(self._clock.latest(), int(new.times.max(initial=0))))
        return new

    def _present(self) -> int:
        at, opened = self._opened
        return opened + round((self._clock.monotonic() - at) * SECOND)

    def _expired_until(self) -> int:
        return self._present() - self._terms.retention * SECOND

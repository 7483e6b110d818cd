"""The messages that a local stream has not acknowledged: those that it has counted, and those that it holds back."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from panpriv_beam import limits
from panpriv_beam.clock import Clock
from panpriv_beam.connectors.pubsub.deliveries import Deliveries
from panpriv_beam.connectors.pubsub.subscription import Subscription
from panpriv_beam.errors import PanprivError

_RENEWAL_SHARE = 0.6
_MANY, _LONG_LEASE = 100_000, 300
"""So many leases cannot all be renewed every few seconds."""


@dataclass
class _Lease:
    ack_ids: np.ndarray
    renew_at: float
    held_back: Deliveries | None = None
    times: np.ndarray | None = None
    """Of the events of those that are held back, in rising order."""


class Leases:
    def __init__(self, subscription: Subscription, clock: Clock, seconds: int) -> None:
        """`seconds` is the subscription's own lease."""
        self._subscription = subscription
        self._clock = clock
        self._usual = self._allowed = seconds
        self._long_until = 0.0
        self._counted: list[_Lease] = []
        self._held: list[_Lease] = []
        self._size = 0

    @property
    def longest(self) -> int:
        """That is in use, or is wanted."""
        is_long = self._size > _MANY or self._clock.monotonic() < self._long_until
        return max(self._usual, _LONG_LEASE * is_long)

    def allow_the_longest(self) -> None:
        self._allowed = self.longest

    def add(self, deliveries: Deliveries, times: np.ndarray | None, leased_at: float) -> None:
        """With no `times` they need only be acknowledged. Otherwise they wait for `take_before`."""
        renew_at = leased_at + _RENEWAL_SHARE * self._usual
        self._size += deliveries.size
        if times is None:
            self._counted.append(_Lease(deliveries.ack_ids, renew_at))
        else:
            ordered = deliveries.take(np.argsort(times, kind="stable"))
            self._held.append(_Lease(ordered.ack_ids, renew_at, ordered, np.sort(times)))
        if self._size > limits.UNACKNOWLEDGED:
            raise PanprivError(
                f"More than {limits.UNACKNOWLEDGED:,} messages wait for their windows, of which a checkpoint may hold "
                "only a few. None is lost. Read this backlog with --runner=DataflowRunner, or with longer windows."
            )

    def take_before(self, horizon: int) -> list[Deliveries]:
        """The held messages whose events are earlier. They count as counted from now on."""
        taken = []
        for at, lease in enumerate(self._held):
            assert lease.held_back and lease.times is not None
            if count := int(np.searchsorted(lease.times, horizon)):
                rest = lease.held_back.take(np.arange(count, lease.times.size))
                taken.append(lease.held_back.take(np.arange(count)))
                self._counted.append(_Lease(taken[-1].ack_ids, lease.renew_at))
                self._held[at] = dataclasses.replace(
                    lease, ack_ids=rest.ack_ids, held_back=rest, times=lease.times[count:]
                )
        self._held = [lease for lease in self._held if lease.ack_ids.size]
        return taken

    def renew(self) -> None:
        now = self._clock.monotonic()
        due = [lease for lease in (*self._counted, *self._held) if lease.renew_at <= now]
        seconds = self._allowed if self._size > _MANY else self._usual
        for lease in due:
            lease.renew_at = now + _RENEWAL_SHARE * seconds
        if due:
            self._subscription.extend(np.concatenate([lease.ack_ids for lease in due]).tolist(), seconds)
        if due and seconds > self._usual:
            self._long_until = now + seconds

    def acknowledge_the_counted(self) -> None:
        ack_ids, self._counted = [each for lease in self._counted for each in lease.ack_ids.tolist()], []
        self._size -= len(ack_ids)
        self._subscription.acknowledge(ack_ids)

"""What a stream can learn of a subscription before it reads: its settings, and nothing of its messages."""

from typing import NamedTuple

from panpriv_beam.connectors.backlog import Positions, TopicIds
from panpriv_beam.connectors.base import Say
from panpriv_beam.connectors.pubsub.subscription import Terms
from panpriv_beam.errors import PanprivError
from panpriv_beam.windowing.coverage import Gap

_LONG_WAIT_SECONDS = 60


class PubSubBacklog(NamedTuple):
    """A `Backlog` with no partitions."""

    name: str
    terms: Terms

    @property
    def topic_ids(self) -> TopicIds:
        return {}

    @property
    def end_positions(self) -> Positions:
        return {}

    def check(self, say: Say) -> None:
        terms = self.terms
        if terms.is_ordered:
            raise PanprivError(
                f"{self.name} delivers in order, so one message that is not yet acknowledged hides others, and windows "
                "would close without them. Give the job a subscription without message ordering."
            )
        if not terms.is_known:
            say(
                f"Warning: The job may not look at {self.name}, so it assumes the longest lease, a retention of 7 days "
                "and no message ordering. Give it the permission pubsub.subscriptions.get."
            )
        elif (wait := terms.lease + terms.backoff) > _LONG_WAIT_SECONDS:
            say(
                f"Warning: After a restart or an outage, windows wait {wait:,} s for leased messages to come back. To "
                f"shorten that: gcloud pubsub subscriptions update {self.name} --ack-deadline=10 --clear-retry-policy"
            )
        if terms.has_dead_letters:
            say(
                f"Warning: {self.name} forwards a message that was delivered too often, so after several crashes a "
                "count can be low. Remove its dead-letter policy, and use input.dead_letter."
            )

    def usual_offsets(self) -> Positions:
        return {}

    def offsets_at(self, moment: int) -> Positions:
        return {}

    def unread_until(self, offsets: Positions) -> int | None:
        return None

    def gaps(self, topic_ids: TopicIds, positions: Positions) -> list[Gap]:
        return []

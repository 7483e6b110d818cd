"""All that a stream in this process touches, but for its state_dir. A test can pass in its own."""

from collections.abc import Sequence
from typing import NamedTuple

from panpriv_beam.clock import HOST, Clock
from panpriv_beam.jobs.job import Job
from panpriv_beam.sinks.direct import Sink, sink_for
from panpriv_beam.sources.streams.kafka_source import KafkaSource
from panpriv_beam.sources.streams.source import StreamSource


class Environment(NamedTuple):
    sources: Sequence[StreamSource]
    output: Sink
    dead_letters: Sequence[Sink | None]
    """For each source."""
    clock: Clock

    @classmethod
    def of(cls, job: Job) -> "Environment":
        """The services that the job names, and the host's clock."""
        inputs = job.spec.input
        dead_letters = [sink_for(each.dead_letter) if each.dead_letter else None for each in inputs]
        return cls([KafkaSource(job.cleaner(each)) for each in inputs], sink_for(job.spec.output), dead_letters, HOST)

    @property
    def sinks(self) -> list[Sink]:
        return [self.output, *filter(None, self.dead_letters)]

    def close(self) -> None:
        for source in self.sources:
            source.close()
        for sink in self.sinks:
            sink.close()

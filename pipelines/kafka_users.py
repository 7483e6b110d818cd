"""Distinct users per window, from Kafka messages such as {"user": "ann"} to another topic.

The workers need PANPRIV_SECRET in their environment; `panpriv secret` makes one. Windows that are open when it
starts are withheld, since part of them may be gone, and the record in --state-dir keeps any from being released twice.

python pipelines/kafka_users.py localhost:9092 visits estimates \\
    --runner=FlinkRunner --checkpointing_interval=10000 --finish_bundle_before_checkpointing
"""

import argparse
import json

import apache_beam as beam
from apache_beam.io import kafka
from apache_beam.options.pipeline_options import PipelineOptions

import panpriv_beam as pp


def user_of(record: tuple[bytes | None, bytes | None]) -> str | None:
    """None for a bad message, which Aggregate skips and counts."""
    try:
        user = json.loads(record[1])["user"]
    except (ValueError, TypeError, KeyError, RecursionError):
        return None
    return user if isinstance(user, str) and len(user) < 1000 else None


def to_record(row) -> tuple[bytes, bytes]:
    return row.window_start.encode(), json.dumps(row._asdict()).encode()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("servers", "events", "estimates"):
        parser.add_argument(name)
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("--expansion-service", help="host:port; by default Beam starts its own")
    parser.add_argument("--state-dir", default="users.state")
    arguments, beam_options = parser.parse_known_args()

    config = {"bootstrap.servers": arguments.servers}
    reading = config | {"isolation.level": "read_committed"}
    on_flink = ["--defaultEnvironmentType=EMBEDDED", "--experiments=use_deprecated_read"]
    service = arguments.expansion_service or kafka.default_io_expansion_service(on_flink)
    secret = pp.Secret.from_env("PANPRIV_SECRET")
    users = {"users": pp.DistinctCount(epsilon=1.0, expected=100_000)}
    with beam.Pipeline(options=PipelineOptions(beam_options, streaming=True)) as pipeline:
        _ = (
            pipeline
            | kafka.ReadFromKafka(reading, [arguments.events], timestamp_policy="CreateTime", expansion_service=service)
            | beam.Map(user_of)
            | beam.WindowInto(beam.window.FixedWindows(arguments.seconds), allowed_lateness=arguments.seconds)
            | pp.Aggregate(users, secret=secret, state_dir=arguments.state_dir, times="text")
            | beam.Map(to_record)
            | kafka.WriteToKafka(config, arguments.estimates, expansion_service=service)
        )


if __name__ == "__main__":
    main()

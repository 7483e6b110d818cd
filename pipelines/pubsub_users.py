"""Distinct users per window, from Pub/Sub messages such as {"user": "ann"} to another topic.

The workers need PANPRIV_SECRET in their environment; `panpriv secret` makes one. Windows that are open when it
starts are withheld, since part of them may be gone, and the record in --state-dir keeps any from being released twice.

python pipelines/pubsub_users.py projects/P/subscriptions/visits projects/P/topics/estimates \\
    --runner=DataflowRunner --project=P --region=R --temp_location=gs://B/tmp --setup_file=./setup.py \\
    --state-dir=gs://B/users
"""

import argparse
import json

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

import panpriv_beam as pp


def user_of(data: bytes) -> str | None:
    """None for a bad message, which Aggregate skips and counts."""
    try:
        user = json.loads(data)["user"]
    except (ValueError, TypeError, KeyError, RecursionError):
        return None
    return user if isinstance(user, str) and len(user) < 1000 else None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("subscription")
    parser.add_argument("topic")
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("--lateness", type=int, default=30, help="in seconds")
    parser.add_argument("--state-dir", default="users.state")
    arguments, beam_options = parser.parse_known_args()

    secret = pp.Secret.from_env("PANPRIV_SECRET")
    users = {"users": pp.DistinctCount(epsilon=1.0, expected=100_000)}
    with beam.Pipeline(options=PipelineOptions(beam_options, streaming=True)) as pipeline:
        _ = (
            pipeline
            | beam.io.ReadFromPubSub(subscription=arguments.subscription)
            | beam.Map(user_of)
            | beam.WindowInto(beam.window.FixedWindows(arguments.seconds), allowed_lateness=arguments.lateness)
            | pp.Aggregate(users, secret=secret, state_dir=arguments.state_dir, times="text")
            | beam.Map(lambda row: json.dumps(row._asdict()).encode())
            | beam.io.WriteToPubSub(arguments.topic)
        )


if __name__ == "__main__":
    main()

"""Pub/Sub, through Beam's connector."""

from typing import Any

from panpriv_beam.errors import PanprivError


def pubsub_transform(transform: str, *arguments: Any, **options: Any) -> Any:
    from apache_beam.io.gcp import pubsub

    if pubsub.pubsub is None:
        raise PanprivError("Pub/Sub needs Google's client. Install this package with its gcp extra.")
    try:
        return getattr(pubsub, transform)(*arguments, **options)
    except ValueError:
        raise PanprivError(
            "Write Pub/Sub names in full: projects/PROJECT/topics/NAME or .../subscriptions/NAME."
        ) from None

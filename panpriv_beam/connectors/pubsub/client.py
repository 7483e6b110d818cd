"""Google's client and Beam's connector, with their errors made plain."""

import contextlib
import os
import re
from collections.abc import Iterator
from typing import Any

from panpriv_beam.errors import PanprivError, Unreachable

SECONDS = 15
"""To wait for the service's answer."""
MOST_A_REQUEST = 1000
"""Messages or acknowledgements. The service limits both."""

_NAME = re.compile(r"projects/[^/]+/(topics|subscriptions)/[^/]+")
_IN_FULL = "Write Pub/Sub names in full: projects/PROJECT/topics/NAME or .../subscriptions/NAME."
_ANY_LENGTH = [("grpc.max_receive_message_length", -1), ("grpc.max_send_message_length", -1)]
_SOON_AGAIN = [("grpc.max_reconnect_backoff_ms", 1000)]


class Missing(Unreachable):
    """The service says that there is no such topic or subscription."""


class Forbidden(PanprivError):
    """The service says that the job lacks a right."""


def check_name(name: str, kind: str) -> None:
    if not (found := _NAME.fullmatch(name)) or found[1] != kind:
        raise PanprivError(_IN_FULL)


def connect(kind: str) -> Any:
    """A SubscriberClient or a PublisherClient. With PUBSUB_EMULATOR_HOST it looks for no credentials."""
    try:
        import grpc
        from google import pubsub_v1
        from google.auth.exceptions import DefaultCredentialsError
    except ImportError:
        raise PanprivError("Pub/Sub needs Google's client. Install this package with its pubsub extra.") from None
    client_class = getattr(pubsub_v1, kind)
    if emulator := os.environ.get("PUBSUB_EMULATOR_HOST"):
        channel = grpc.insecure_channel(emulator, _ANY_LENGTH + _SOON_AGAIN)
        return client_class(transport=client_class.get_transport_class("grpc")(channel=channel))
    try:
        return client_class()
    except DefaultCredentialsError:
        raise PanprivError(
            "Pub/Sub needs credentials. Run `gcloud auth application-default login`, or set "
            "GOOGLE_APPLICATION_CREDENTIALS."
        ) from None


@contextlib.contextmanager
def asking(name: str, right: str) -> Iterator[None]:
    """Around one request about that name. The service's own words may quote a message, and are left out."""
    from google.api_core import exceptions
    from google.auth.exceptions import GoogleAuthError

    try:
        yield
    except exceptions.NotFound:
        raise Missing(f"Pub/Sub has no {name}. Create it, or correct the name.") from None
    except exceptions.PermissionDenied:
        raise Forbidden(f"The job may not use {name}. Give it the permission pubsub.{right}.") from None
    except (exceptions.GoogleAPIError, GoogleAuthError) as error:
        raise Unreachable(f"Pub/Sub gave no answer for {name} ({type(error).__name__}). Check the network.") from None


def pubsub_transform(transform: str, *arguments: Any, **options: Any) -> Any:
    from apache_beam.io.gcp import pubsub

    if pubsub.pubsub is None:
        raise PanprivError("On Beam, Pub/Sub needs Google's clients. Install this package with its gcp extra.")
    try:
        return getattr(pubsub, transform)(*arguments, **options)
    except ValueError:
        raise PanprivError(_IN_FULL) from None

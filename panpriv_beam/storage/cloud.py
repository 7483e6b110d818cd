"""Object stores, through Beam's file systems."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

from panpriv_beam.errors import PanprivError

_CLIENTS = ("apache_beam.io.", "boto", "urllib3", "google.api_core", "google.auth", "google.cloud", "google.resumable")


def is_of_the_store(error: BaseException | None) -> bool:
    """Each client has errors of its own, and few are an OSError. Beam's S3 client can fail while it handles one."""
    if error is None or isinstance(error, PanprivError):
        return False
    is_of_a_client = isinstance(error, OSError) or type(error).__module__.startswith(_CLIENTS)
    return is_of_a_client or is_of_the_store(error.__context__)


@contextlib.contextmanager
def without_retries() -> Iterator[None]:
    """For a process that does its own waiting. Beam's clients have no setting for it, and sleep for up to an hour."""
    from apache_beam.utils import retry

    intervals, retry.FuzzedExponentialIntervals = retry.FuzzedExponentialIntervals, lambda *_, **__: ()
    try:
        yield
    finally:
        retry.FuzzedExponentialIntervals = intervals


def file_systems(path: str) -> Any:
    from apache_beam.io.filesystems import FileSystems
    from apache_beam.options.pipeline_options import PipelineOptions

    if FileSystems._pipeline_options is None:  # Outside a pipeline. Beam's S3 client does not start without options.
        FileSystems.set_options(PipelineOptions([]))
    if path.startswith("gs://") and os.environ.get("STORAGE_EMULATOR_HOST"):
        from apache_beam.internal.gcp import auth

        auth._Credentials._credentials_init = True  # Even with --no_auth, Beam would find credentials to send there.
    try:
        FileSystems.get_filesystem(path)
    except ValueError:
        raise PanprivError(
            "This kind of path cannot be reached. Install this package with its gcp extra for gs://, or aws for s3://."
        ) from None
    return FileSystems


def write(path: str, data: bytes) -> None:
    """An object store shows an object only once its upload is complete."""
    with file_systems(path).create(path, compression_type="uncompressed") as file:
        file.write(data)


def write_new(path: str, data: bytes) -> bool:
    """With the store's own conditional write, which Beam does not offer, so that only one machine can win."""
    systems = file_systems(path)
    scheme, _, bucket, name = path.split("/", 3)
    if scheme == "s3:":
        return _new_in_s3(systems._pipeline_options, bucket, name, data)
    if scheme == "gs:":
        return _new_in_cloud_storage(systems._pipeline_options, bucket, name, data)
    if is_new := not systems.exists(path):
        write(path, data)
    return is_new


def _new_in_s3(options: Any, bucket: str, name: str, data: bytes) -> bool:
    from apache_beam.io.aws.clients.s3.boto3_client import Client
    from botocore.exceptions import BotoCoreError, ClientError

    try:
        Client(options).client.put_object(Bucket=bucket, Key=name, Body=data, IfNoneMatch="*")
    except (BotoCoreError, ClientError) as error:
        if isinstance(error, ClientError) and error.response["ResponseMetadata"]["HTTPStatusCode"] in (409, 412):
            return False
        raise OSError(0, f"The store refused a conditional write ({type(error).__name__})") from None
    return True


def _new_in_cloud_storage(options: Any, bucket: str, name: str, data: bytes) -> bool:
    from apache_beam.io.gcp.gcsio import GcsIO
    from google.api_core.exceptions import GoogleAPIError, PreconditionFailed

    try:
        GcsIO(pipeline_options=options).client.bucket(bucket).blob(name).upload_from_string(data, if_generation_match=0)
    except PreconditionFailed:
        return False
    except GoogleAPIError as error:
        raise OSError(0, f"The store refused a conditional write ({type(error).__name__})") from None
    return True

"""`secret: {gcp: VERSION_NAME}` and `{aws: NAME}`: Beam's secret managers, loaded only when the secret is read."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from panpriv_beam.errors import PanprivError

_CLASSES = {"gcp": "GcpSecret", "aws": "AwsSecret"}


@dataclass(frozen=True)
class SecretManager:
    cloud: str
    name: str

    def get_secret_bytes(self) -> bytes:
        from apache_beam.utils import secret

        return bytes(getattr(secret, _CLASSES[self.cloud])(self.name).get_secret_bytes())


def with_managers(given: Any) -> Any:
    if isinstance(given, list | tuple):
        return list(map(with_managers, given))
    if not isinstance(given, Mapping) or len(given) != 1 or not given.keys() <= _CLASSES.keys():
        return given
    ((cloud, name),) = given.items()
    if not isinstance(name, str) or not name or (cloud == "gcp" and not name.startswith("projects/")):
        raise PanprivError("Name the secret as {aws: NAME}, or {gcp: projects/PROJECT/secrets/NAME/versions/NUMBER}.")
    return SecretManager(cloud, name)

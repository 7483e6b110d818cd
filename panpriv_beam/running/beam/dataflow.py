"""Dataflow's workers have none of this machine's files or variables, and need this package sent to them."""

import atexit
import base64
import hashlib
import importlib.metadata
import shutil
import tempfile
import zipfile
from pathlib import Path
from typing import Any

from panpriv_beam import storage
from panpriv_beam.errors import PanprivError
from panpriv_beam.jobs.job import Job
from panpriv_beam.version import VERSION

_OWN_PACKAGING = ("setup_file", "extra_packages", "sdk_container_image")


def check_reachable(setting: str, path: str | None) -> None:
    if path and not storage.is_remote(path):
        raise PanprivError(f"{setting} is on this machine, which Dataflow's workers cannot reach. Use gs://.")


def check_for_dataflow(job: Job, options: dict[str, Any]) -> None:
    places = [("state_dir", job.spec.state_dir), ("output.sketches", job.spec.output.sketches)]
    places += [("output.path" if sink is job.sink else "dead_letter.path", sink.path) for sink in job.sinks]
    for setting, path in places + [("input.path", source.path) for source in job.sources]:
        check_reachable(setting, path)
    if options.get("use_public_ips") is False and not any(
        map(options.get, ("sdk_container_image", "requirements_file"))
    ):
        raise PanprivError(
            "Workers with no public address cannot fetch this package's dependencies with pip, and would never start. "
            "Give --sdk_container_image with the package installed, or list them in --requirements_file."
        )
    if job.seal and job.seal.is_of_this_machine and not options.get("sdk_container_image"):
        raise PanprivError(
            "Dataflow's workers do not have this machine's variables or files. Keep the secret in a secret manager, "
            "and write secret: {gcp: projects/PROJECT/secrets/NAME/versions/NUMBER}."
        )


def package_options(job: Job, options: dict[str, Any]) -> dict[str, str]:
    """A wheel of the installed package, so that no checkout is needed."""
    if any(map(options.get, _OWN_PACKAGING)):
        return {}
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    path = Path(folder, f"panpriv_beam-{VERSION}-py3-none-any.whl")
    _write_wheel(path, [connector.extra for connector in job.connectors if connector.extra])
    return {"extra_package": str(path)}


def _write_wheel(path: Path, extras: list[str]) -> None:
    package, notes = Path(__file__).parents[2], f"panpriv_beam-{VERSION}.dist-info"
    sources = (each for each in sorted(package.rglob("*")) if each.is_file() and "__pycache__" not in each.parts)
    files = {each.relative_to(package.parent).as_posix(): each.read_bytes() for each in sources}
    required = importlib.metadata.requires("panpriv-beam") or []
    wanted = [each for each in required if "extra ==" not in each or each.split()[-1][1:-1] in extras]
    metadata = ["Metadata-Version: 2.1", "Name: panpriv-beam", f"Version: {VERSION}"]
    metadata += [f"Requires-Dist: {each.partition(';')[0]}" for each in wanted]
    files[f"{notes}/METADATA"] = "\n".join([*metadata, ""]).encode()
    files[f"{notes}/WHEEL"] = b"Wheel-Version: 1.0\nGenerator: panpriv\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
    record = [f"{name},sha256={_digest(data)},{len(data)}" for name, data in files.items()]
    files[f"{notes}/RECORD"] = "\n".join([*record, f"{notes}/RECORD,,", ""]).encode()
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as wheel:
        for name, data in files.items():
            wheel.writestr(name, data)


def _digest(data: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).decode().rstrip("=")

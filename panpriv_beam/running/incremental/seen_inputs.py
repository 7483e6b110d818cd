"""`inputs.json` in `state_dir`: each input's history, and the warnings that the operator has not been shown yet."""

import base64
import json
from dataclasses import dataclass, field
from typing import Any

from panpriv_beam import storage
from panpriv_beam.errors import PanprivError
from panpriv_beam.privacy.seal import Seal, needed
from panpriv_beam.running.incremental.input_history import InputHistory
from panpriv_beam.sketches.lineage import new_mark
from panpriv_beam.tables.packing import padded

NAME = "inputs.json"
_CONTEXT, _WHAT = b"inputs", "The list of the files that earlier runs read"


@dataclass
class SeenInputs:
    path: str
    seal: Seal | None
    histories: dict[str, InputHistory] = field(default_factory=dict)
    """By a digest of the input's number and the query."""
    warnings: list[str] = field(default_factory=list)
    seed: int = field(default_factory=new_mark)
    """Of the padding under the seal, which hides warnings and gaps that one ID's events may decide."""

    @classmethod
    def load(cls, state_dir: str, seal: Seal | None) -> "SeenInputs":
        result = cls(storage.join(state_dir, NAME), seal)
        with storage.naming(result.path):
            try:
                if storage.exists(result.path):
                    result._take(json.loads(storage.read(result.path)))
            except (ValueError, LookupError, TypeError):
                raise PanprivError("It is damaged. Restore it, or remove it: every file is then read again.") from None
        return result

    def save(self) -> None:
        histories = {name: each.as_json() for name, each in self.histories.items()}
        content = {"format": 1, "histories": histories, "warnings": self.warnings}
        if self.seal:
            sealed = self.seal.close(
                padded(json.dumps(content | {"seed": f"{self.seed:020}"}).encode(), self.seed), _CONTEXT
            )
            content = {"format": 1, "sealed": base64.b64encode(sealed).decode()}
        with storage.naming(self.path):
            storage.write_whole({self.path: json.dumps(content, separators=(",", ":")).encode()})

    def _take(self, content: dict[str, Any]) -> None:
        if "sealed" in content:
            try:
                data = needed(self.seal, _WHAT).open(base64.b64decode(content["sealed"]), _CONTEXT, _WHAT)
            except PanprivError:  # A batch job has always been free to change its secret between runs.
                self.warnings.append(
                    f"{_WHAT} does not open with this secret. Files that changed or went since then cannot be noticed."
                )
                return
            content = json.loads(bytes(data).rstrip(b"\0"))
            self.seed = int(content.get("seed", self.seed))
        self.histories = {name: InputHistory.from_json(each) for name, each in content["histories"].items()}
        self.warnings = list(content["warnings"])

"""The transform that most people use."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from panpriv_beam.aggregation.fields import Field, Fields
from panpriv_beam.aggregation.keys import public_keys
from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.aggregation.result import Saving
from panpriv_beam.errors import PanprivError, suggestion
from panpriv_beam.privacy.seal import Seal
from panpriv_beam.publishing.budget import with_budget
from panpriv_beam.publishing.publisher import Publisher
from panpriv_beam.transforms.plan_transform import PlanTransform
from panpriv_beam.transforms.publish import PublishRows
from panpriv_beam.transforms.rows import EstimateRow
from panpriv_beam.windowing.timeline import Timeline

_WINDOW_SETTINGS = ("size", "period", "every", "align", "timezone", "allowed_lateness")


class Aggregate(PlanTransform):
    """Estimates statistics for each window and public key, in one pass.

        events → hash and sum by cell → shuffle to each cell's one shard → noisy state → join → release

    Args:
        statistics: One statistic, or a dict from names to statistics. Their budgets add.
        id, amount, key, time: Field names or functions. With no `id`, an element is its own ID. With `time`, that
            field places each row in its window; otherwise the element's own window does.
        keys: The public keys. Each is reported, and events with other keys are dropped. If `key` is a
            list of fields, `keys` has a list for each, and every combination is a key. With `key` and no
            `keys`, a table's distinct count or summary with a `delta` finds them privately.
        keys_per_id: An ID counts under at most this many keys.
        one_key_per_id: Your promise that no ID spans keys. Without it, each ID is sampled under one key.
        window: {"size": ..., "period": ..., "timezone": ..., "allowed_lateness": ...} as in a job file, for input in
            the global window. It needs `time`, and is the way to calendar windows and, with "every", to running totals.
        start, end: Events outside are dropped. With both, every window between them is reported, even if empty.
        shards: Into how many shards each sketch is cut. By default one is about 1 MiB.
        save: A folder in which to save each window's sketches.
        secret: Seals the shuffle, the runner's state and saved sketches. Of a list, the first seals and all open.
        budget: {"epsilon": ..., "delta": ..., "per": ...} as in a job file. Each statistic is then a dict of its
            settings, with a "share" in place of its epsilon. It covers this one transform in this one run.
    """

    _publish = PublishRows
    _output_type = EstimateRow

    def __init__(
        self,
        statistics: Any,
        id: Field = None,
        *,
        amount: Field = None,
        key: Field | Sequence[Field] = None,
        keys: Any = None,
        time: Field = None,
        one_key_per_id: bool = False,
        window: Mapping[str, Any] | None = None,
        start: Any = None,
        end: Any = None,
        shards: int | None = None,
        save: str | os.PathLike[str] | None = None,
        secret: Any = None,
        keys_per_id: int = 1,
        budget: Mapping[str, Any] | None = None,
    ) -> None:
        fields = Fields(id, amount, key if isinstance(key, str) or not isinstance(key, Sequence) else tuple(key), time)
        if key is None and keys is not None:
            raise PanprivError("key and keys go together: keys lists them in public, as the data may not reveal them.")
        window = _checked(window, time)
        named, checked_budget = with_budget(statistics, budget, window.get("timezone") or "UTC")
        plan = Plan(
            named,
            public_keys(keys, len(fields.key_columns)),
            Timeline.parse({**window, "start": start, "end": end}),
            one_key_per_id=one_key_per_id,
            chosen_shards=shards,
            seal=Seal.for_pipeline(secret),
            keys_per_id=keys_per_id,
            finds_keys=key is not None and keys is None,
        )
        folder = None if save is None else os.fspath(save)
        plan.by_kind(stores_state=bool(folder))
        if folder and plan.timeline.has_running_totals:
            raise PanprivError("Running totals save no sketches. Remove save, or every.")
        publisher = Publisher(Saving(folder, stream=folder) if folder else None)
        super().__init__(plan, fields, publisher, budget=checked_budget)


def _checked(window: Any, time: Field) -> Mapping[str, Any]:
    if window is None:
        return {}
    if not isinstance(window, Mapping) or time is None:
        raise PanprivError("window= takes a dict such as {'size': '1mo'}, and needs time=. Or use beam.WindowInto.")
    if unknown := [name for name in window if name not in _WINDOW_SETTINGS]:
        raise PanprivError(
            f"{unknown[0]!r} is not a setting of window. {suggestion(str(unknown[0]), _WINDOW_SETTINGS)}"
        )
    if "size" not in window:
        raise PanprivError("window needs the setting size.")
    return window

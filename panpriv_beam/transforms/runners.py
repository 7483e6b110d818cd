"""What Aggregate must know about the runner and the input's windowing, and what it refuses."""

import enum
from collections.abc import Iterator, Sequence
from typing import Any

from apache_beam.options.pipeline_options import StandardOptions
from apache_beam.transforms import trigger, window

from panpriv_beam.errors import PanprivError
from panpriv_beam.windowing.windows import Windows


class Watermark(enum.Enum):
    """What an infinite watermark means."""

    TRUSTED = "the input is complete"
    FLINK = "the job is being stopped, drained or cancelled"
    DATAFLOW = "the job is being drained"


def watermark_of(pipeline: Any, on_flink: bool) -> Watermark:
    """For unbounded input. A TestStream does end."""
    if has_step(pipeline, "TestStream"):
        return Watermark.TRUSTED
    if on_flink:
        return Watermark.FLINK
    return Watermark.DATAFLOW if is_dataflow(pipeline) else Watermark.TRUSTED


def has_step(pipeline: Any, *kinds: str) -> bool:
    """So far, by the name of its class."""
    return any(type(step.transform).__name__ in kinds for step in _steps(pipeline.transforms_stack[0]))


def _steps(step: Any) -> Iterator[Any]:
    yield step
    for part in step.parts:
        yield from _steps(part)


def is_local(pipeline: Any) -> bool:
    """Local runners may be, or fall back to, BundleBasedDirectRunner, whose timers do not hold the watermark."""
    return any(kind.__name__.endswith(("DirectRunner", "FnApiRunner")) for kind in type(pipeline.runner).__mro__)


def is_dataflow(pipeline: Any) -> bool:
    return any(kind.__name__ == "DataflowRunner" for kind in type(pipeline.runner).__mro__)


def has_durable_groupings(pipeline: Any) -> bool:
    """Whether a batch job's retry goes back no further than the last grouping. Flink's and Spark's may start over."""
    return is_local(pipeline) or is_dataflow(pipeline)


def timers_trail_the_watermark(pipeline: Any) -> bool:
    """They do on BundleBasedDirectRunner. DirectRunner picks that for what neither Prism nor FnApiRunner can read."""
    runner = type(pipeline.runner).__name__
    is_picked = runner == "SwitchingDirectRunner" and has_step(
        pipeline, "TestStream", "ReadFromPubSub", "WriteToPubSub"
    )
    return runner == "BundleBasedDirectRunner" or is_picked


def is_flink(pipeline: Any) -> bool:
    return type(pipeline.runner).__name__ in ("FlinkRunner", "PortableRunner")


def checkpoints_on_flink(pipeline: Any) -> bool:
    """Whether the job takes Flink checkpoints. Refuses settings with which they would hold raw events."""
    options = pipeline.options.get_all_options(retain_unknown_options=True)
    if int(options.get("checkpointing_interval") or 0) <= 0:
        return False
    if not _is_on(options.get("finish_bundle_before_checkpointing")):
        raise PanprivError(
            "Flink would store a bundle's raw events in its checkpoints. Add --finish_bundle_before_checkpointing."
        )
    if _is_on(options.get("unaligned_checkpoint_enabled")):
        raise PanprivError("Unaligned checkpoints store raw events in flight. Remove --unaligned_checkpoint_enabled.")
    if str(options.get("checkpointing_mode") or "EXACTLY_ONCE").upper() != "EXACTLY_ONCE":
        raise PanprivError("After a restore, updates would be applied twice. Use --checkpointing_mode=EXACTLY_ONCE.")
    return True


def _is_on(value: Any) -> bool:
    return str(value).lower() == "true"


def windows_of(windowing: Any) -> Windows | None:
    """The input's windows; None for the global one."""
    fn = windowing.windowfn
    if fn.is_merging():
        raise PanprivError(
            "Session windows are refused: their bounds depend on the IDs' events, and so would give those away. "
            "Use fixed or sliding windows."
        )
    fires = windowing.triggerfn
    plain = isinstance(fires, trigger.AfterWatermark) and not fires.early and not fires.late
    if not (plain or isinstance(fires, trigger.DefaultTrigger | trigger._Never)):
        raise PanprivError(
            "This trigger is refused: a window that fires early or more than once would spend its release budget "
            "again each time. Use the default trigger; Aggregate waits for the allowed lateness by itself."
        )
    if isinstance(fn, window.GlobalWindows):
        return None
    if type(fn) not in (window.FixedWindows, window.SlidingWindows):
        raise PanprivError("Aggregate takes global, fixed or sliding windows. For calendar windows, use window=.")
    windows = Windows(fn.size.micros, getattr(fn, "period", fn.size).micros, fn.offset.micros)
    if (windows.size % 1000, windows.period % 1000, windows.offset % 1000) != (0, 0, 0):
        raise PanprivError("A window's size, period and offset must be whole milliseconds, as runners' clocks are.")
    return windows


def is_stateful(sides: Sequence[Any]) -> bool:
    """A streaming runner keeps what it groups in its state, so there even bounded input goes to noisy state at once."""
    pipeline = sides[0].pipeline
    is_streaming = not is_local(pipeline) and pipeline.options.view_as(StandardOptions).streaming
    return is_streaming or is_unbounded(sides)


def is_unbounded(sides: Sequence[Any]) -> bool:
    return not all(side.is_bounded for side in sides)


def is_windowed(sides: Sequence[Any]) -> bool:
    return not isinstance(sides[0].windowing.windowfn, window.GlobalWindows)


def gathers(sides: Sequence[Any]) -> bool:
    """Whether a stream's bundles may be tiny."""
    return is_unbounded(sides) and not is_flink(sides[0].pipeline)

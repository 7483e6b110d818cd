"""What format 3 and earlier left unsaid."""

from typing import Any

ANY_STATISTIC = ""
_ONLY_WITH_STATE_DIR = "a window that it does not cover is held back"
_ONLY_WITHOUT = "Without state_dir"


def intact_by_statistic(saved: Any) -> dict[str, Any]:
    """Of `inputs.json`, which had one list for all the running totals of a query."""
    return saved if isinstance(saved, dict) else {ANY_STATISTIC: saved}


def had_state_dir(guarantee: dict[str, Any]) -> bool:
    """Of a guarantee file. An earlier one shows it only by its words, and may not show it at all."""
    if "has_state_dir" in guarantee:
        return bool(guarantee["has_state_dir"])
    if "budget" in guarantee:
        return _ONLY_WITHOUT not in guarantee["budget"]["text"]
    return any(_ONLY_WITH_STATE_DIR in each["text"] for each in guarantee["statistics"].values())

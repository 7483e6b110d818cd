"""A statistic's guarantee, from its settings and its scope."""

from panpriv_beam.privacy.guarantee import WHOLE_ID, Guarantee
from panpriv_beam.sketches.scope import Scope

_ONE_INTRUSION = "The state is copied at most once. A saved sketch or a retained checkpoint counts as that intrusion."
_ONE_INTRUSION_UNSEALED = (
    "Whoever has the secret copies the state at most once, so destroy old secrets and old checkpoints."
)
_PUBLIC_TOTAL = "The stream's running total of amounts is public, and moved updates keep their key and time."


def guarantee_of(
    scope: Scope, state: float, release: float, neighbors: str, amount: int | None, caveat: str | None
) -> Guarantee:
    """`amount` is what is protected, if not a whole ID."""
    assumptions = [_ONE_INTRUSION_UNSEALED if scope.sealed else _ONE_INTRUSION] if state else []
    assumptions += [_PUBLIC_TOTAL] if neighbors == "replace" else []
    return Guarantee(
        state,
        release,
        neighbors,
        f"any updates whose absolute amounts sum to at most {amount:,} (not a whole ID)" if amount else WHOLE_ID,
        state > 0,
        (*assumptions, *scope.assumptions, *filter(None, [caveat])),
        scope.sealed,
        not (amount or scope.keys_epsilon),
        scope.windows_per_event,
        scope.keys_epsilon,
        open_windows=scope.allowance.open_windows if scope.allowance else 0,
    )

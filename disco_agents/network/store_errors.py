"""How a store fails."""

from pathlib import Path


class StoreError(OSError):
    """The text has the cause and the remedy."""


class UnusableStoreError(StoreError, ValueError):
    """It will not pass by itself. As a ValueError it ends `disco run` with the status that stays down."""


def refusal(path: Path | None, fault: str) -> UnusableStoreError:
    return UnusableStoreError(
        f"{path} {fault}. It is left as it is. Bring back a backup with `disco store restore`, or move it "
        "away to start empty and take over what other instances hold."
    )

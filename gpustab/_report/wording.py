"""Lists and shares in plain words."""

from collections.abc import Sequence

_MAX_LISTED = 12


def clusters(names: Sequence[object]) -> str:
    """For example "Cluster 0", or "Clusters 0, 2 and 5"."""
    texts = [str(name) for name in names[:_MAX_LISTED]]
    if len(names) > len(texts):
        texts.append(f"{len(names) - len(texts)} more")
    if len(texts) == 1:
        return f"Cluster {texts[0]}"
    return f"Clusters {', '.join(texts[:-1])} and {texts[-1]}"


def shortened(texts: Sequence[str], separator: str) -> str:
    more = [f"and {len(texts) - _MAX_LISTED} more"] * (len(texts) > _MAX_LISTED)
    return separator.join([*texts[:_MAX_LISTED], *more])


def percent(share: float) -> str:
    """Never 0% or 100% unless it is exactly so."""
    if 0 < share < 0.001 or 0.999 < share < 1:
        return "under 0.1%" if share < 0.5 else "over 99.9%"
    return f"{share:.1%}" if 0 < min(share, 1 - share) < 0.01 else f"{share:.0%}"

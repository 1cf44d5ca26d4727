"""Lists and shares in plain words."""

from collections.abc import Sequence

_MAX_LISTED = 12


def clusters(names: Sequence[object]) -> str:
    """For example "Cluster 0", or "Clusters 0, 2 and 5"."""
    texts = [str(name) for name in names[:_MAX_LISTED]]
    if len(names) > len(texts):
        texts.append(f"{len(names) - len(texts)} more")
    return f"Cluster{'s' * (len(texts) > 1)} {joined(texts)}"


def joined(texts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(texts[:-1]), texts[-1]]))


def two_numbers(first: float, second: float) -> tuple[str, str]:
    """With three digits, or as many as tell them apart. Mere rounding shows as 0."""
    first, second = (own * (abs(own) > 1e-9 * abs(first - second)) + 0 for own in (first, second))
    for digits in range(3, 13):
        one, other = (f"{float(f'{value:.{digits}g}'):,.12g}" for value in (first, second))
        if one != other:
            break
    return one, other


def shortened(texts: Sequence[str], separator: str) -> str:
    more = [f"and {len(texts) - _MAX_LISTED} more"] * (len(texts) > _MAX_LISTED)
    return separator.join([*texts[:_MAX_LISTED], *more])


def percent(share: float) -> str:
    """Never 0% or 100% unless it is exactly so."""
    if 0 < share < 0.001 or 0.999 < share < 1:
        return "under 0.1%" if share < 0.5 else "over 99.9%"
    return f"{share:.1%}" if 0 < min(share, 1 - share) < 0.01 else f"{share:.0%}"

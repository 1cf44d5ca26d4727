"""What there is to say of cores."""

from typing import TYPE_CHECKING, Any

import numpy as np

from gpustab._catalogue import CLUSTERERS
from gpustab._data.labels import triviality
from gpustab._scores import verdicts as kinds
from gpustab._scores.findings import Advice, Findings, remarks_on, triviality_headline
from gpustab._separation.gaps import MAX_CLUSTERS, is_one_cloud
from gpustab._utils.wording import clusters, listed, percent

if TYPE_CHECKING:
    from gpustab._cores.cores import Cores

_ENOUGH_TO_CERTIFY = 1000
_FEW_CLUSTERS = 12
_MAX_GROUPS_SAID = 3
_KEPT = f"at least {kinds.FIRM:.0%} of the items keep together"
# Each verdict, as said of one cluster and of several, with its reason.
_SENTENCES = {
    kinds.HOLDS: ("holds", "hold", f"{_KEPT}, and a gap parts them from every neighbour"),
    kinds.UNDECIDED: (
        "is stable",
        "are stable",
        f"{_KEPT}, but a gap to some neighbour is in doubt",
    ),
    kinds.ONE_GROUP: (
        "comes from one group",
        "each come from one group",
        "such a cluster may be a trait of that donor or batch alone",
    ),
    kinds.UNCHECKED: ("is stable", "are stable", _KEPT),
    kinds.CUT: (
        "is a stable cut through one cloud",
        "are stable cuts through one cloud",
        "the border comes back each time, but the items do not thin out along it",
    ),
    kinds.MERGES: (
        "merges",
        "merge",
        "the items keep together, but often share a cluster with others",
    ),
    kinds.PARTLY: ("is partly stable", "are partly stable", "a firm core has weak items around it"),
    kinds.UNSTABLE: ("is unstable", "are unstable", f"under {kinds.PARTLY_FIRM:.0%} keep together"),
    kinds.TOO_SMALL: ("is too small to judge", "are too small to judge", "perhaps just outliers"),
}
_OPENINGS = {
    "continuous": "No gap lies between",
    "undecided": "The data leave open whether a gap lies between",
}


def findings_of_cores(cores: "Cores", y: Any) -> Findings:
    verdicts = np.array([verdict.kind for verdict in cores.judgements], str)
    headline = ". ".join([_headline(cores, verdicts), *alerts_on(cores)])
    explanation = _explanation(cores, verdicts)
    advice = _other_clusterings(cores, verdicts) + _next_steps(cores)
    if kinds.UNKNOWN in verdicts:
        headline = "There were too few resamples to judge"
        explanation = ["With so few, even items that always agree may be left out of a core."]
        name = "n_samples" if cores.stability is None else "n_replicates"
        advice = [Advice("Fit again with more:", "cores", {name: cores.n_wanted})]
    if trivial := triviality_headline(triviality(cores.reference)):
        headline = trivial
        explanation = ["Such a clustering says nothing about the data, however stable it is."]
    table = cores.summary(y).drop(columns=["dissolved", "recovered"], errors="ignore")
    if cores.exact.all():
        table = table.drop(columns=["exact", "upper_bound"])
    return Findings(headline, table, _figures(cores), _remarks(cores, y), explanation, advice)


def _headline(cores: "Cores", verdicts: np.ndarray) -> str:
    k = len(verdicts)
    if cores.gaps and k > 1 and is_one_cloud(cores.gaps, k):
        return f"The {k} clusters are cuts through one cloud"
    firm = kinds.UNCHECKED if cores.separation is None else kinds.HOLDS
    one, several, _ = _SENTENCES[firm]
    if (n_firm := np.sum(verdicts == firm)) < k:
        headline = f"{n_firm or 'None'} of {k} clusters {one if n_firm < 2 else several}"
        if n_stable := np.sum(verdicts == kinds.UNDECIDED):
            more = " more" if n_firm else ""
            headline += f", and {n_stable}{more} {'is' if n_stable == 1 else 'are'} stable"
        return headline
    whole = {1: f"The one cluster {one}", 2: f"Both clusters {several}"}
    return whole.get(k, f"All {k} clusters {several}")


def alerts_on(cores: "Cores") -> list[str]:
    """What belongs in a headline, beside how many clusters hold."""
    names = cores.ensemble.cluster_names
    of_one_group = [
        at for at, verdict in enumerate(cores.judgements) if verdict.kind == kinds.ONE_GROUP
    ]
    hiding = sorted({split.cluster for split in cores.hidden_groups})
    alerts = []
    for found, one, several in (
        (of_one_group, "comes from one group", "each come from one group"),
        (hiding, "hides a group", "hide groups"),
    ):
        if found:
            subject = (
                clusters(names[found].tolist()) if len(found) <= 3 else f"{len(found)} clusters"
            )
            alerts.append(f"{subject} {several if found[1:] else one}")
    if cores.noise_fraction:
        alerts.append(f"{percent(cores.noise_fraction).capitalize()} of the items are noise")
    return alerts


def _figures(cores: "Cores") -> str:
    def share(value: Any) -> str:
        return f"{value:.{4 if 0 < value < 0.001 else 1}%}"

    rule = "" if cores.confidence is None else f", confidence={cores.confidence:g}"
    weak = share(np.mean((cores.labels < 0) & (cores.reference >= 0)))
    noise = f" and {share(cores.noise_fraction)} noise" if cores.noise_fraction else ""
    proof = " Each is proven largest." if len(cores.exact) and cores.exact.all() else ""
    return (
        f"Cores at alpha={cores.alpha:g}{rule}: {cores.core_sizes.sum():,} of {len(cores.labels):,} "
        f"items, {weak} weak{noise}.{proof}"
    )


def _remarks(cores: "Cores", y: Any) -> list[str]:
    names = cores.ensemble.cluster_names
    remarks = remarks_on(cores.ensemble.provenance)
    if len(names) > MAX_CLUSTERS:
        remarks.append(
            f"Separation is checked for up to {MAX_CLUSTERS:,} clusters, so none can hold."
        )
    if _is_lopsided(cores):
        share = percent(cores.cluster_sizes.max() / len(cores.labels))
        largest = names[cores.cluster_sizes.argmax()]
        remarks.append(
            f"Cluster {largest} has {share} of the items, so the others may be outliers."
        )
    remarks += [
        f"Cluster {names[cluster]} hides a group of {len(items):,} among its weak items: part {part}."
        for cluster, part, items, _ in cores.hidden_groups[:_MAX_GROUPS_SAID]
    ]
    if (n_more := len(cores.hidden_groups) - _MAX_GROUPS_SAID) > 0:
        remarks[-1] += f" The items' parts show {n_more:,} more."
    if y is not None and cores.core_sizes.sum():
        items = "clustered items" if cores.noise_fraction else "items"
        remarks.append(
            f"Purity is {cores.purity(y):.3f} over all {items} and {cores.core_purity(y):.3f} inside "
            "the cores: that share is of its cluster's commonest known class."
        )
    return remarks


def _is_lopsided(cores: "Cores") -> bool:
    return len(cores.exact) > 1 and cores.cluster_sizes.max() > 0.95 * len(cores.labels)


def _explanation(cores: "Cores", verdicts: np.ndarray) -> list[str]:
    sentences = []
    for verdict, (one, several, reason) in _SENTENCES.items():
        if names := cores.ensemble.cluster_names[verdicts == verdict].tolist():
            sentences.append(f"{clusters(names)} {several if names[1:] else one}: {reason}.")
    sentences += _gaps(cores)
    n_inside = cores.core_sizes.sum()
    certified = f", certified with {cores.confidence:.10g} confidence" if cores.confidence else ""
    sentences.append(
        f"The data were resampled and clustered many times. {n_inside:,} of {len(cores.labels):,} items "
        f"({percent(n_inside / len(cores.labels))}) are in a core, where every pair stayed together at "
        f"least {100 * (1 - cores.alpha):.4g}% of the time{certified}."
    )
    if n_weak := cores.cluster_sizes.sum() - n_inside:
        sentences[-1] += (
            " One is weak: its cluster is in doubt."
            if n_weak == 1
            else f" Another {n_weak:,} are weak: their cluster is in doubt."
        )
    if n_noise := np.count_nonzero(cores.reference < 0):
        sentences[-1] += f" {n_noise:,} are in no cluster, as noise or trimmed."
    return sentences


def _gaps(cores: "Cores") -> list[str]:
    if cores.gaps is None:
        return ["Separation was not checked, so these may be cuts through one cloud."]
    names = cores.ensemble.cluster_names
    sentences = []
    for verdict, opening in _OPENINGS.items():
        pairs = cores.gaps.pairs[cores.gaps.verdicts == verdict]
        if texts := [f"{names[a]} and {names[b]}" for a, b in pairs]:
            sentences.append(f"{opening} clusters {listed(texts, '; ')}.")
    return sentences


def _other_clusterings(cores: "Cores", verdicts: np.ndarray) -> list[Advice]:
    k = len(verdicts)
    is_settled = set(verdicts) <= {kinds.HOLDS, kinds.UNCHECKED}
    if (method := cores.ensemble.provenance.method) is None:
        return []
    if method.name in CLUSTERERS and CLUSTERERS[method.name].grid:
        text = "Other settings may hold as well." if is_settled else "Other settings may do better."
        return [Advice(f"{text} Compare them:", "select")]
    if not method.has_k:
        return []
    advice = []
    if cores.hidden_groups:
        text = "See whether more clusters set the hidden items apart:"
        advice.append(Advice(text, "cores", {"n_clusters": k + len(cores.hidden_groups)}))
    takes_numbers = (method.takes, method.metric, method.is_pipeline) == (
        "features",
        "euclidean",
        False,
    )
    if takes_numbers and (kinds.TOO_SMALL in verdicts or _is_lopsided(cores)):
        text = "Outliers may be using up clusters. A trimming method sets them aside:"
        advice.append(Advice(text, "cores", {"n_clusters": k, "clusterer": "tkmeans"}))
    text = f"k = {k} may be the wrong number of clusters. Compare others:"
    if is_settled:
        text = "Another number of clusters may hold as well. Compare them:"
    ks = (
        range(2, max(k + 4, 7))
        if k <= _FEW_CLUSTERS
        else range(k - 2 * (k // 4), k + k // 2 + 1, k // 4)
    )
    return [*advice, Advice(text, "select_k", {"k_values": ks})]


def _next_steps(cores: "Cores") -> list[Advice]:
    advice = []
    if cores.weak_fraction:
        text = "Draw conclusions from the core items."
        if cores.hidden_groups:
            text += " Do not discard a hidden group: it may be a kind of its own."
        advice.append(Advice(f"{text} Each is marked in", "items"))
    if cores.confidence is None:
        text = "Before publishing, guard the cores against the luck of the resamples:"
        has_few = getattr(cores.ensemble, "n_replicates", _ENOUGH_TO_CERTIFY) < _ENOUGH_TO_CERTIFY
        more = {"n_replicates": _ENOUGH_TO_CERTIFY} if has_few else {}
        advice.append(Advice(text, "cores", {"confidence": 0.95, **more}))
    if not cores.exact.all():
        text = "Some cores are valid but may not be the largest. Search further:"
        advice.append(Advice(text, "cores", {"max_nodes": 10**8, "max_memory": 8 * 10**9}))
    return advice

"""``gpustab cores``."""

from dataclasses import replace
from typing import Any

import click

from gpustab._cli import fit_options, output, saved_ensemble, saved_model
from gpustab._cli.loading import EXAMPLE_LABEL, Flags, load
from gpustab._cli.scheduler import connected
from gpustab._clusterers.named import CLASSIFIERS
from gpustab._cores.cores import Cores, find_cores
from gpustab._ensemble.ensemble import Ensemble
from gpustab._files.file_data import FileData
from gpustab._fitting.direct_sampling import DirectCounts, sample_pairs
from gpustab._fitting.ensembles import fit_job
from gpustab._fitting.job import Job
from gpustab._fitting.options import options_of
from gpustab._fitting.reference import check_is_kmeans
from gpustab._model.making import Outcome
from gpustab._pairs.link_rule import check_rule
from gpustab._scores.coordinates import coordinates_of_job
from gpustab._scores.headline import Basis
from gpustab._scores.separation import record_gaps
from gpustab._selection.chosen_k import plan_choosing_k
from gpustab._selection.selection import Selection
from gpustab._utils.errors import warn
from gpustab.resamplers import Bootstrap

_MAX_CLUSTERS_FOR_MERGES = 500


def run(flags: Flags) -> None:
    rule = check_rule(flags["alpha"], flags["confidence"])
    is_saved = saved_ensemble.is_saved_ensemble(flags["file"])
    saved_model.check_asked(flags, not (is_saved or flags["population"]))
    with connected(flags["scheduler"]) as client:
        source: Ensemble | DirectCounts
        selection = job = None
        if is_saved:
            source, dataset, account = saved_ensemble.load_saved(flags)
            output.begin(flags, account, saves_ensemble=True)
        else:
            dataset, account = load(flags)
            if (
                dataset.scanpy
                and dataset.scanpy.made_reference
                and "clusterer" not in saved_ensemble.given_flags()
            ):
                flags = {**flags, "clusterer": "leiden"}
                account.append(
                    "The reference is scanpy's Leiden, so its recorded settings are used."
                )
            source, selection, job = _fit(flags, dataset, account, client)
        cores = find_cores(
            source,
            *rule,
            max_nodes=flags["max_nodes"],
            max_memory=int(flags["max_memory"] * 1e9),
            backend=flags["backend"],
            n_jobs=flags["jobs"],
            client=client,
        )

    summary, lines = _summary(cores, dataset), _lines(cores, dataset)
    if selection is not None:
        summary["choice_of_k"] = selection._headline()
        account.append(selection._headline())
        lines = ["", selection._headline(), *lines]

    def files() -> dict[str, output.Content]:
        from gpustab._cli.report_file import known_of, report_file
        from gpustab._report.of_cores import report_of_cores

        plane = saved_ensemble.plane_for(flags, dataset, source)
        ensemble = source if isinstance(source, Ensemble) else None
        report = report_of_cores(cores, known_of(flags, dataset, plane))
        return {
            **report_file(report, flags, summary, source),
            **output.markers_file(report.markers),
            "items.csv": output.items_csv(cores.items(), dataset),
            **saved_ensemble.ensemble_file(flags, ensemble, dataset, plane),
            **(
                saved_model.model_file(flags, job, Outcome.of_cores(cores), dataset, lines)
                if job
                else {}
            ),
        }

    output.finish(flags, summary, lines, files)


def _fit(
    flags: Flags, dataset: FileData, account: list[str], client: Any
) -> tuple[Ensemble | DirectCounts, Selection | None, Job | None]:
    k = fit_options.n_clusters(flags)
    data, options = dataset.dataset(), fit_options.fitting_options(flags)
    if not (flags["pca"] or flags["clusterer"] in CLASSIFIERS):
        data = replace(data, feature_names=dataset.feature_names)
    if flags["k"] == "auto" and (flags["reference"] or flags["population"]):
        raise click.UsageError("-k auto goes with neither --reference nor --population.")
    is_assumed = flags["clusterer"] == "kmeans" and "clusterer" not in saved_ensemble.given_flags()
    if data.reference is not None and is_assumed:
        check_is_kmeans(data.reference, k, dataset.features)
    if "samples" in saved_ensemble.given_flags() and not flags["population"]:
        raise click.UsageError("--samples applies only to --population; try --replicates.")
    output.begin(
        flags,
        account,
        ["items.csv", "markers.csv", "model.npz"],
        saves_ensemble=not flags["population"],
    )
    if flags["population"]:
        return _sample_directly(flags, dataset, k, options), None, None
    resampling, execution = options_of(
        k,
        n_replicates=flags["replicates"],
        label_undrawn=flags["out"] is not None,  # Saving needs them, and later costs a refit.
        checkpoint=flags["checkpoint"],
        client=client,
        **options,
    )
    job, selection = plan_choosing_k(data, resampling, execution)
    ensemble = fit_job(job)
    record_gaps(ensemble, coordinates_of_job(job))
    return ensemble, selection, job


def _sample_directly(
    flags: Flags, dataset: FileData, k: int | None, options: dict[str, Any]
) -> DirectCounts:
    is_plain = options.pop("resampler") == Bootstrap() or not {
        "resampler",
        *fit_options.RESAMPLER_FLAGS,
    } & {*saved_ensemble.given_flags()}
    if not is_plain or dataset.groups is not None:
        raise click.UsageError(
            "--population replaces resampling, so it takes no resampler or --groups."
        )
    if flags["checkpoint"] or flags["scheduler"]:
        raise click.UsageError("--population takes neither --checkpoint nor --scheduler.")
    if options.pop("backend") not in ("auto", "numba"):
        warn("Direct sampling always fits with the numba backend.")
    if "replicates" in saved_ensemble.given_flags():
        warn("--replicates has no effect with --population; use --samples.")
    label = flags["label"] or (EXAMPLE_LABEL if flags["example"] else None)
    if flags["clusterer"] not in CLASSIFIERS:
        dataset, label = replace(dataset, classes=None), None
    same_columns = {
        "columns": dataset.feature_names,
        "exclude": (),
        "label": label,
        "id": None,
        "reference": None,
        "example": None,
    }
    population, _ = load({**flags, **same_columns, "file": flags["population"]})
    rows = population.features if label is None else (population.features, population.classes)
    return sample_pairs(
        dataset.dataset(), k, population=rows, n_samples=flags["samples"], **options
    )


def _summary(cores: Cores, dataset: FileData) -> dict[str, Any]:
    summary = output.data_summary(dataset) | {
        "n_clusters": len(cores.exact),
        "n_replicates": getattr(cores.ensemble, "n_replicates", None),
        "alpha": cores.alpha,
        "confidence": cores.confidence,
        "cluster_sizes": cores.cluster_sizes,
        "core_sizes": cores.core_sizes,
        "weak_fraction": cores.weak_fraction,
        "noise_fraction": cores.noise_fraction,
        "trivial": Basis.of(cores.ensemble).trivial,
        "verdicts": cores.verdicts,
        "separation": None if cores.separation is None else cores.separation.to_dict("records"),
        "exact": cores.exact,
        "upper_bound": cores.upper_bound,
    }
    if cores.stability is not None:
        summary |= cores.stability.summary().to_dict("list")
        summary["splits"] = cores.splits().to_dict("records")
        if len(cores.exact) <= _MAX_CLUSTERS_FOR_MERGES:
            summary["merges"] = cores.merges().query("share > 0").to_dict("records")
    if dataset.classes is not None:
        summary["purity"] = cores.purity(dataset.classes)
        summary["core_purity"] = cores.core_purity(dataset.classes)
    return summary | cores.ensemble.settings


def _lines(cores: Cores, dataset: FileData) -> list[str]:
    if not len(cores.exact):
        return [cores._headline()]
    table = cores.summary(dataset.classes).drop(columns=["dissolved", "recovered"], errors="ignore")
    if cores.exact.all():
        table = table.drop(columns=["exact", "upper_bound"])
    proof = " Each is proven largest." * bool(cores.exact.all())
    lines = output.result_lines(table, f"{cores._figures()}.{proof}", Basis.of(cores.ensemble))
    if cores.stability is not None:
        lines += [
            f"Cluster {cores.ensemble.cluster_names[own.cluster]} hides a group of {len(own.items):,} "
            f"among its weak items: part {own.part}."
            for own in cores._splits
        ]
    if dataset.classes is not None:
        overall, inside = cores.purity(dataset.classes), cores.core_purity(dataset.classes)
        items = "clustered items" if cores.reference.min() < 0 else "items"
        lines.append(f"Purity is {overall:.3f} over all {items} and {inside:.3f} inside the cores.")
    return lines

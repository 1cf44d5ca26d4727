"""``gpustab cores``."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import click

from gpustab._cli import fit_options, loading
from gpustab._cli.invocation import Flags, given_flags
from gpustab._cli.results import choice, output, saved_ensemble, saved_model
from gpustab._cli.results.folder import Content
from gpustab._cli.scheduler import connected
from gpustab._comparing.following import Follower
from gpustab._cores.cores import Cores, find_cores
from gpustab._data.labels import triviality
from gpustab._data.origin import Origin
from gpustab._data.table import as_text
from gpustab._ensemble.ensemble import Ensemble
from gpustab._files.formats.cells import read_whole
from gpustab._fitting.direct_sampling import DirectCounts, sample_pairs
from gpustab._fitting.ensembles import fit_job
from gpustab._model.from_fit import Outcome
from gpustab._pairs.link_rule import check_rule
from gpustab._utils.wording import option

_MAX_CLUSTERS_FOR_MERGES = 500
_ANNDATA_FILE = "gpustab.h5ad"


def run(flags: Flags) -> None:
    is_saved = saved_ensemble.is_saved_ensemble(flags.file)
    saved_model.check_asked(flags, not (is_saved or flags.population))
    names = loading.names_given(flags)
    earlier = None
    if flags.follow and not is_saved:
        flags, earlier = saved_model.following(flags)
    rule = check_rule(flags.alpha, flags.confidence)
    source: Ensemble | DirectCounts
    loaded = job = selection = None
    changes: list[str] = []
    with connected(flags.scheduler) as client:
        if is_saved:
            source, origin = saved_ensemble.load_saved(flags)
            output.begin(flags, origin.account, ["items.csv", "ensemble.npz"])
        else:
            _check_flags(flags)
            flags, loaded, origin = _load(fit_options.with_leiden_if_meant(flags))
            copy = [_ANNDATA_FILE] if flags.write_h5ad else []
            output.begin(flags, origin.account, ["items.csv", "model.npz", "ensemble.npz", *copy])
            follower = earlier and Follower(earlier, loaded.as_read, loaded.data, flags.jobs)
            if flags.population:
                source = _sample_directly(flags, loaded)
            else:
                # Saving needs the undrawn items' labels, which would later cost a refit.
                job, selection = fit_options.plan(
                    flags, loaded.data, client, flags.out is not None, may_find=True
                )
                if selection and choice.finds_nothing(flags, selection):
                    choice.finish_without_clusters(flags, loaded, origin, selection)
                    return
                flags = fit_options.with_segments(flags, selection)
                source = fit_job(job)
                if follower:
                    source, changes = follower.renumbered(source)
        budget = {"max_nodes": flags.max_nodes, "max_memory": int(flags.max_memory * 1e9)}
        cores = find_cores(
            source, *rule, **budget, backend=flags.backend, n_jobs=flags.jobs, client=client
        )
    if names:
        cores.rename(names)
    summary = _summary(cores, origin)
    lines = cores.findings(origin.classes).lines() + changes
    lines += output.what_points_reveal(flags, origin)
    origin = choice.with_answer(selection, origin, summary, lines)

    def files() -> dict[str, Content]:
        from gpustab._cli.results.report_file import item_data, report_file
        from gpustab._report.of_cores import report_of_cores

        report = report_of_cores(cores, item_data(flags, origin, loaded))
        report.findings.remarks.extend(changes)
        return {
            **report_file(report, cores, flags, origin, summary),
            "items.csv": output.items_csv(cores.items(), origin),
            **saved_ensemble.ensemble_file(
                flags, source if isinstance(source, Ensemble) else None, origin
            ),
            **(saved_model.model_file(flags, job, Outcome.of_cores(cores), lines) if job else {}),
            **(
                saved_model.carried_over(flags, source)
                if is_saved and isinstance(source, Ensemble)
                else {}
            ),
            **({_ANNDATA_FILE: partial(_write_anndata, flags, cores)} if flags.write_h5ad else {}),
        }

    output.finish(flags, summary, lines, files)


def _write_anndata(flags: Flags, cores: Cores, path: Path) -> None:
    from gpustab._anndata import KEY, WITHIN_KEY, write_results

    adata = read_whole(Path(flags.file))
    write_results(
        adata, cores, WITHIN_KEY if flags.where else KEY, None, flags.reference, flags.obsm
    )
    adata.write_h5ad(path, compression="gzip")


def _check_flags(flags: Flags) -> None:
    given = given_flags()
    if flags.population and (flags.follow or flags.write_h5ad):
        raise click.UsageError("--population goes with neither --follow nor --write-h5ad.")
    if isinstance(flags.k, str) and (flags.reference or flags.population):
        raise click.UsageError(f"-k {flags.k} goes with neither --reference nor --population.")
    if not flags.population:
        if "samples" in given:
            raise click.UsageError("--samples applies only to --population; try --replicates.")
        return
    if (
        flags.groups
        or flags.resampler not in ("auto", "bootstrap")
        or given.keys() & fit_options.RESAMPLER_FLAGS
    ):
        raise click.UsageError(
            "--population replaces resampling, so it takes no resampler or --groups."
        )
    if flags.checkpoint or flags.scheduler:
        raise click.UsageError("--population takes neither --checkpoint nor --scheduler.")
    if flags.backend not in ("auto", "numba"):
        raise click.UsageError(
            "--backend does not apply to --population, which always fits with numba."
        )
    if "replicates" in given:
        raise click.UsageError("--replicates does not apply to --population; use --samples.")


def _load(flags: Flags) -> tuple[Flags, loading.Loaded, Origin]:
    # The clusterer may still turn out to be Leiden, with flags of its own.
    may_be_scanpys = flags.reference and not flags.clusterer
    loaded = loading.load(flags, ["kmeans" if may_be_scanpys else fit_options.clusterer_of(flags)])
    origin = saved_ensemble.origin_of(flags, loaded)
    if flags.write_h5ad and not (flags.out and loaded.data.scanpy):
        raise click.UsageError("--write-h5ad needs an AnnData as the file, and --out.")
    if flags.inherited:
        taken = ", ".join("-k" if name == "k" else option(name) for name in flags.inherited)
        origin = origin._replace(account=[*origin.account, f"As in the earlier run: {taken}"])
    if not (may_be_scanpys and loaded.data.scanpy and loaded.data.scanpy.made_reference):
        return flags, loaded, origin
    note = "The reference is scanpy's Leiden, so its recorded settings are used."
    return flags.but(clusterer="leiden"), loaded, origin._replace(account=[*origin.account, note])


def _sample_directly(flags: Flags, loaded: loading.Loaded) -> DirectCounts:
    clusterer = fit_options.clusterer_of(flags)
    label = [loaded.table.names[at] for at in loaded.label_at if clusterer.entry.classifies]
    of_population = flags.but(file=flags.population, example=None, id=None, columns=(), exclude=())
    table, _ = loading.read(of_population, label, given=())
    population: Any = table
    if label:
        population = (
            table,
            as_text(table.cells.iloc[:, table.locate(label[0], "label")]).of(slice(None)),
        )
    return sample_pairs(
        loaded.data if label else replace(loaded.data, y=None, classes=None),
        fit_options.n_clusters_of(flags),  # type: ignore[arg-type]
        population=population,
        clusterer=clusterer,
        n_samples=flags.samples,
        n_jobs=flags.jobs,
        random_state=flags.seed,
    )


def _summary(cores: Cores, origin: Origin) -> dict[str, Any]:
    names = "alpha", "confidence", "cluster_sizes", "core_sizes", "weak_fraction", "noise_fraction"
    summary = output.data_summary(origin) | {
        "n_clusters": len(cores.exact),
        "n_replicates": getattr(cores.ensemble, "n_replicates", None),
        **{name: getattr(cores, name) for name in (*names, "verdicts", "exact", "upper_bound")},
        "cluster_numbers": cores.cluster_numbers,
        "cluster_names": [str(name) for name in cores.ensemble.cluster_names],
        "trivial": triviality(cores.reference),
        "separation": None if cores.separation is None else cores.separation.to_dict("records"),
    }
    if cores.stability is not None:
        summary |= cores.stability.summary().to_dict("list")
        summary["splits"] = cores.splits().to_dict("records")
        if len(cores.exact) <= _MAX_CLUSTERS_FOR_MERGES:
            summary["merges"] = cores.merges().query("share > 0").to_dict("records")
    if origin.classes is not None:
        summary["purity"] = cores.purity(origin.classes)
        summary["core_purity"] = cores.core_purity(origin.classes)
    return summary | cores.ensemble.settings

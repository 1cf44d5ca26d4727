"""Damaged files end in a result or a clear error."""

import gzip
import io
import re
import zipfile

import numpy as np
import pytest

import gpustab as gs
from gpustab._utils.errors import OptionError
from tests.files import test_formats_of_the_field as field
from tests.files.test_messy_tables import NAMES, beside
from tests.files.test_reading import read

pytestmark = pytest.mark.filterwarnings("ignore::gpustab.StabilityWarning")
PIECES = [
    b"",
    *(bytes([own]) for own in b'",;\t \n\r\0.-e#%\xff'),
    b"NA",
    b"inf",
    b"1e999",
    b"\n\n",
    b"9" * 30,
]
FLAGS = [
    [],
    ["--transpose"],
    ["--missing", "median", "--categorical", "onehot"],
    ["--missing", "drop"],
    ["--no-header"],
]


def mutated(content, generator, pieces=PIECES):
    for _ in range(generator.integers(1, 5)):
        at = generator.integers(len(content) + 1)
        end = at + generator.choice([0, 1, 1, 5, 40, 10**6], p=[0.3, 0.2, 0.2, 0.15, 0.1, 0.05])
        content = content[:at] + pieces[generator.integers(len(pieces))] + content[end:]
    return content


def is_our_own(error):
    """Not one that a library happened to raise: ours are sentences."""
    return re.search(r"\. [A-Z].*[.?]$|; .*\)$", str(error), re.DOTALL)


def table_as(**options):
    return lambda path: beside(name=NAMES).head(12).to_csv(path, index=False, **options)


@pytest.mark.parametrize(
    "write",
    [
        table_as(),
        table_as(sep=";", decimal=","),
        table_as(sep=" ", header=False),
        field.gct,
        field.arff,
    ],
    ids=["commas", "semicolons", "spaces", "gct", "arff"],
)
def test_text(tmp_path, write):
    write(path := tmp_path / "data")
    content, generator, unclear, n_read = path.read_bytes(), np.random.default_rng(0), [], 0
    for turn in range(150):
        path.write_bytes(own := mutated(content, generator))
        try:
            n_read += np.isfinite(features := read(path, *FLAGS[turn % 5]).features).all()
        except OptionError:  # The flags do not suit the format.
            pass
        except ValueError as error:
            unclear += [] if is_our_own(error) else [(own, error)]
        else:
            assert np.isfinite(features).all()
    assert not unclear
    assert n_read


def test_an_endless_exponent_does_not_crash_the_parser(tmp_path):
    (tmp_path / "data").write_text("a,b\n1.5,2\n4.3999999999999999991e999999999999999,3\n")
    with pytest.raises(ValueError, match="line 3, column 'a'"):
        read(tmp_path / "data")


@pytest.fixture
def saved(command, iris_csv, tmp_path):
    command("cores", iris_csv, "-k", 3, "--label", "species", "--replicates", 64, "--out", tmp_path)
    return tmp_path / "ensemble.npz"


def test_a_saved_ensemble_is_whole_or_refused(saved):
    content, whole, generator = (
        saved.read_bytes(),
        gs.Ensemble.load(saved),
        np.random.default_rng(0),
    )
    directory = content.index(b"PK\x01\x02")
    for at in [*generator.integers(len(content), size=150), *range(directory, len(content))]:
        damaged = bytearray(content)
        damaged[at] ^= 1 << int(generator.integers(8))
        saved.write_bytes(damaged)
        try:
            ensemble = gs.Ensemble.load(saved)
        except ValueError as error:
            assert is_our_own(error)  # noqa: PT017
        else:
            assert [part is None for part in ensemble.origin] == [
                part is None for part in whole.origin
            ]
            assert (ensemble.labels == whole.labels).all()


@pytest.mark.parametrize(("n_items", "largest"), [(3, 127), (200, 200)])
def test_the_largest_labels_that_are_stored_still_open(tmp_path, n_items, largest):
    gs.Ensemble.from_labels([[largest] + [0] * (n_items - 1)]).save(tmp_path / "own.npz")
    assert gs.Ensemble.load(tmp_path / "own.npz").labels.max() == largest


def rewritten(path, name, content):
    with zipfile.ZipFile(path) as archive:
        members = {own: archive.read(own) for own in archive.namelist()} | {name: content}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for own, data in members.items():
            if data is not None:
                archive.writestr(own, data)


def as_npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("labels.npy", as_npy(np.full((64, 150), 2**31 - 1, np.int32))),
        ("source_kept.npy", None),
        ("source_kept.npy", as_npy(np.ones(151, bool))),
        ("source_classes.npy", as_npy(np.ones(3, int))),
    ],
    ids=["label", "lost", "longer", "shorter"],
)
def test_parts_that_do_not_fit_are_damage(saved, command, name, content):
    rewritten(saved, name, content)
    assert "damaged" in command("vote", saved).stderr


def test_what_unpacks_too_far_is_refused(saved, tmp_path, monkeypatch):
    monkeypatch.setattr("gpustab._utils.limits._ALWAYS_UNPACKED", 10**5)
    monkeypatch.setattr("gpustab._utils.limits._MAX_PACKING", 100)
    rewritten(saved, "header.json", b" " * 10**7)
    with pytest.raises(gs.TooLargeError, match=r"header .* unpacks to over"):
        gs.Ensemble.load(saved)
    (path := tmp_path / "data").write_bytes(gzip.compress(b"0" * 10**7))
    with pytest.raises(gs.TooLargeError, match="gzipped file unpacks to over"):
        read(path)
    rewritten(saved, "[Content_Types].xml", b"")
    path.write_bytes(saved.read_bytes().replace(b"header.json", b"header.xml_"))
    with pytest.raises(gs.TooLargeError, match="workbook unpacks to over"):
        read(path)


@pytest.mark.parametrize(
    "call",
    [
        lambda X: gs.select_k(X, range(2, 10**9)),
        lambda X: gs.fit_ensemble(X, 2, resampler=gs.resamplers.Bootstrap(size=10**10)),
        lambda X: gs.fit_ensemble(X, clusterer=gs.clusterers.KMeans(n_init=10**9)),
        lambda X: gs.fit_ensemble(X, clusterer=gs.clusterers.TClust(n_init=10**9)),
        lambda X: gs.TrueCluster(n_replicates=10**9).fit(X),
    ],
)
def test_limits(iris, call):
    with pytest.raises(gs.TooLargeError, match="limit"):
        call(iris)


def test_a_replaced_file_keeps_its_permissions(saved, command, iris_csv):
    modes = {saved: 0o600, saved.with_name("items.csv"): 0o664}
    for path, mode in modes.items():
        path.chmod(mode)
    command("cores", iris_csv, "-k", 2, "--replicates", 64, "--out", saved.parent)
    assert gs.Ensemble.load(saved).n_clusters == 2
    assert {path: path.stat().st_mode & 0o777 for path in modes} == modes

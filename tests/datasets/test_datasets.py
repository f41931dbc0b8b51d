import functools
import hashlib
import http.server
import socket
import sys
import threading

import numpy as np
import pytest

from metamss_torch import datasets
from metamss_torch.datasets import files

CONTENT = b"1,2,3\n"


@pytest.mark.parametrize(
    ("name", "deviation"), [("S1", 0.01), ("S2", 0.01), ("S3", 0.01), ("S4", 0.04), ("S6", 0.02)]
)
def test_the_truth_leaves_only_the_noise(name, deviation):
    X, y, truth = datasets.make_system(name, 2000, random_state=0)
    assert (X.shape, y.shape) == ((2000, 1), (2000,))
    assert np.std((y - truth.predict(X, y))[2:]) == pytest.approx(deviation, rel=0.05)


@pytest.fixture
def source(tmp_path, monkeypatch):
    """A file on a loopback server, and the empty folder that it belongs in."""
    (tmp_path / "sample.csv").write_bytes(CONTENT)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        entry = {"url": f"http://127.0.0.1:{server.server_port}/sample.csv"}
        entry["sha256"] = hashlib.sha256(CONTENT).hexdigest()
        monkeypatch.setattr(files, "SOURCES", {"sample.csv": entry})
        monkeypatch.setenv("METAMSS_DATA", str(tmp_path / "data"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield entry, tmp_path / "data"
        server.shutdown()


def test_a_file_is_downloaded_once(source, monkeypatch):
    assert files.fetch("sample.csv").read_bytes() == CONTENT
    monkeypatch.setitem(sys.modules, "pooch", None)
    assert files.fetch("sample.csv") == source[1] / "sample.csv"


@pytest.mark.parametrize("fault", ["offline", "wrong content", "no pooch"])
def test_a_failed_download_names_the_file_and_its_place(source, fault, monkeypatch):
    entry, folder = source
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        if fault == "offline":
            entry["url"] = f"http://127.0.0.1:{closed.getsockname()[1]}/sample.csv"
        elif fault == "wrong content":
            entry["sha256"] = "0" * 64
        else:
            monkeypatch.setitem(sys.modules, "pooch", None)
        with pytest.raises(FileNotFoundError, match="put it at") as caught:
            files.fetch("sample.csv")
    assert str(folder / "sample.csv") in str(caught.value)
    assert not list(folder.glob("*"))


def test_a_changed_file_is_refused_and_kept(source):
    source[1].mkdir()
    (source[1] / "sample.csv").write_bytes(b"mine")
    with pytest.raises(OSError, match="checksum differs"):
        files.fetch("sample.csv")
    assert (source[1] / "sample.csv").read_bytes() == b"mine"


@pytest.mark.parametrize(
    ("name", "inputs", "outputs", "train", "tests"),
    [
        ("f16", 2, (), 16384, [16384]),
        ("f16_levels", 1, (3,), 147456, [73728]),
        ("silverbox", 1, (), 65062, [21688, 40475, 32000]),
        ("wiener_hammerstein", 1, (), 100000, [78800]),
        ("cascaded_tanks", 1, (), 1024, [1024]),
        ("emps", 1, (), 24841, [24841]),
        ("coupled_drives", 1, (), 800, [100, 100]),
        ("steam_generator", 4, (4,), 6720, [2880]),
        ("eeg_eye_state", 14, (), 11984, [2996]),
    ],
)
def test_the_official_splits(data_folder, name, inputs, outputs, train, tests):
    data = getattr(datasets, f"load_{name}")()
    for split, size in zip([data.train, *data.tests.values()], [train, *tests], strict=True):
        assert (split.X.shape, split.y.shape) == ((size, inputs), (size, *outputs))
        assert sum(split.lengths or [size]) == size
        assert np.isfinite(split.y).all()
    assert data.citation in repr(data)


def test_all_seven_f16_levels(data_folder):
    full, some = datasets.load_f16_levels(full=True), datasets.load_f16_levels()
    assert (full.train.lengths, [*full.tests]) == (4 * [73728], ["level 2", "level 4", "level 6"])
    np.testing.assert_array_equal(full.train.y[73728:-73728], some.train.y)
    each = [*np.split(full.train.X, 4), *(test.X for test in full.tests.values())]
    assert np.argsort(np.std(each, axis=(1, 2))).tolist() == [0, 4, 1, 5, 2, 6, 3]

"""Matrices as people hold and save them, and their labels."""

import gzip
import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import io, sparse

import gpupsi
from gpupsi import _limits
from gpupsi._cli.main import main
from gpupsi._model import chain as chains
from tests.helpers import FAULTS

NAMES = ["well", "ill", "away"]
HEALTH = pd.DataFrame([[0.7, 0.1, 0.2], [0.3, 0.4, 0.3], [0.45, 0.05, 0.5]], NAMES, NAMES)
LAW = [19 / 33, 4 / 33, 10 / 33]


def law(chain):
    return gpupsi.solve(chain).probabilities


def test_the_files_that_release_one_refused(caplog):
    assert law(gpupsi.load(FAULTS / "labelled.csv")) == pytest.approx(LAW)
    assert law(gpupsi.load(FAULTS / "rates.tra")) == pytest.approx([0.25, 0.5, 0.25]) and not caplog.text
    assert law(gpupsi.load(FAULTS / "thirds.txt")) == pytest.approx([3 / 11, 4 / 11, 4 / 11])
    assert "sums to 0.9999" in caplog.text
    with pytest.raises(gpupsi.ModelError, match="transpose=True, or --transpose"):
        gpupsi.load(FAULTS / "by_columns.csv")
    assert law(gpupsi.load(FAULTS / "by_columns.csv", transpose=True)) == pytest.approx([5 / 6, 1 / 6])


TEXTS = {
    "labels.csv": HEALTH.to_csv(),
    "shuffled.csv": HEALTH[["away", "well", "ill"]].to_csv(index_label="from / to"),
    "remarks.csv": HEALTH.rename(columns=str.upper).assign(note="seen", name=NAMES).to_csv(index=False),
    "header.csv": HEALTH.to_csv(index=False),
    "side.tsv": HEALTH.to_csv(header=False, sep="\t"),
    "quoted commas.csv": HEALTH.to_csv(decimal=","),
    "printed.txt": HEALTH.to_string(),
    "titled.csv": "Health,,,\n\n" + HEALTH.to_csv() + ",,,\nFrom the clinic,,,\n",
    "markdown.txt": "| |well|ill|away|\n|--|--|--|--|\n|well|70%|.1|1/5|\n|ill|.3|.4|.3|\n|away|.45|.05|.5|",
    "plain numbered.csv": pd.DataFrame(HEALTH.to_numpy()).to_csv(),
    "plain header.csv": pd.DataFrame(HEALTH.to_numpy()).to_csv(index=False),
    "plain commas.dat": HEALTH.to_csv(header=False, index=False, sep=" ", decimal=","),
    "plain padded.txt": "# a comment\n0.7, 0.1, 0.2,\n0.3, 0.4, 0.3,\n0.45, 0.05, 0.5,\n",
    "plain numpy": str(HEALTH.to_numpy()),
    "plain matlab.txt": "[0.7 0.1 0.2; 0.3 0.4 0.3; 0.45 0.05 0.5]",
    "plain storm.tra": "dtmc\n" + "".join(f"{i} {j} {p}\n" for (i, j), p in np.ndenumerate(HEALTH)),
    "plain prism.tra": "# Transitions\n3 9\n"
    + "".join(f"{i} {j} {p} go\n" for (i, j), p in np.ndenumerate(HEALTH)),
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_as_people_save_it(tmp_path, name):
    data = TEXTS[name].replace("\n", "\r\n")
    for file, content in (
        (name, data.encode()),
        (name, data.encode("utf-16")),
        (f"{name}.gz", gzip.compress(data.encode())),
    ):
        (tmp_path / file).write_bytes(content)
        chain = gpupsi.load(tmp_path / file)
        assert law(chain) == pytest.approx(LAW) and chain.labels == (
            None if "plain" in name else tuple(NAMES)
        )


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("m.npy", np.save),
        ("m.npz", np.savez),
        ("m.npz", lambda file, matrix: sparse.save_npz(file, sparse.csc_array(matrix))),
        ("m.mm", io.mmwrite),
        ("m.txt", io.mmwrite),
        ("m.txt", np.savetxt),
    ],
)
def test_what_numpy_and_scipy_write(tmp_path, name, save):
    with (tmp_path / name).open("wb") as file:
        save(file, HEALTH.to_numpy())
    assert law(gpupsi.load(tmp_path / name)) == pytest.approx(LAW)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("m.csv", "0.5,0.5\n0.5,x\n", "line 2: 'x' is not a finite number"),
        ("m.csv", "0.5,0.5,0\n1,0\n1,0,0\n", "line 2: there are 2 cells"),
        ("m.csv", ",a,b\na,1,0\nc,1,0\n", "only one of them has 'c', 'b'"),
        ("m.csv", "0;1,500\n2;0\n", "decimals or thousands"),
        ("m.csv", ",1,2\n1,,3\n2,3,\n", "labels or rates"),
        ("m.csv", "0,2\n1,0\n", "generator=True"),
        ("m.txt", "0.33 0.33 0.33\n1 0 0\n1 0 0\n", "sums to 0.99"),
        ("m.tra", "2 3 4\n0 0 1 1\n", "decision process"),
        ("m.tra", "2 3\n0 1 1\n1 0 1\n", "3 transitions are declared"),
        ("m.tra", "2 1\n0 2 1\n", "line 2: the target"),
        ("m.npy", "text", "numpy.save"),
        ("m.npz", "text", "save_npz"),
    ],
)
def test_mistakes_name_the_place(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(gpupsi.ModelError, match=f"{name}: .*{message}"):
        gpupsi.load(tmp_path / name)


def test_a_small_gzip_of_a_huge_file_is_refused(tmp_path):
    (tmp_path / "m.toml.gz").write_bytes(gzip.compress(b" " * (_limits.MODEL_BYTES + 1), 1))
    with pytest.raises(gpupsi.ModelError, match="over the limit"):
        gpupsi.load(tmp_path / "m.toml.gz")


@settings(max_examples=400)
@given(
    st.sampled_from(list(TEXTS)),
    st.integers(0, 90),
    st.integers(0, 30),
    st.text('019 ,;.-"\n\t[]a%/', max_size=5),
)
def test_fuzzed_text_loads_or_is_refused(tmp_path, name, at, cut, junk):
    (tmp_path / name).write_text(TEXTS[name][:at] + junk + TEXTS[name][at + cut :])
    try:
        assert law(gpupsi.load(tmp_path / name)).sum() == pytest.approx(1)
    except gpupsi.ModelError as error:
        assert name in str(error)


def test_round_off_and_a_missing_diagonal():
    assert law(gpupsi.Chain([[0.5, 0.5, -3e-17], [0, 0, 1], [1, 0, 0]])) == pytest.approx([0.5, 0.25, 0.25])
    assert law(gpupsi.Chain([[0, 2], [1, 0]], generator=True)) == pytest.approx([1 / 3, 2 / 3])


def test_graphs():
    graph = nx.from_pandas_adjacency(HEALTH, nx.DiGraph)
    assert law(gpupsi.Chain(graph)) == pytest.approx(LAW) and gpupsi.Chain(graph).labels == tuple(NAMES)
    rates = nx.MultiDiGraph(
        [("up", "down", {"rate": 1}), ("down", "up", {"rate": 1}), ("down", "up", {"rate": 2})]
    )
    assert law(gpupsi.Chain(rates)) == pytest.approx([0.75, 0.25])
    with pytest.raises(gpupsi.ModelError, match="every edge"):
        gpupsi.Chain(nx.path_graph(3))


def test_pandas_is_aligned_by_label():
    chain, cost = gpupsi.Chain(HEALTH[["ill", "away", "well"]]), pd.Series({"away": 1, "ill": 10, "well": 0})
    assert law(chain) == pytest.approx(LAW)
    for measures in (
        {"reward": cost},
        cost,
        dict(cost),
        cost.to_frame("reward"),
        np.array([0, 10, 1]),
        [0, 10, 1],
    ):
        assert gpupsi.solve(chain, measures=measures)["reward"] == pytest.approx(50 / 33)
        assert gpupsi.estimate(chain, 99, measures=measures, seed=1)["reward"].value == pytest.approx(
            gpupsi.sample(chain, 99, reward=cost, seed=1).rewards.mean()
        )
    assert gpupsi.solve(chain, measures="state == ill")["state == ill"] == pytest.approx(4 / 33)
    numbered = gpupsi.Chain(HEALTH.to_numpy())
    assert gpupsi.solve(numbered, measures=pd.Series([1, 0, 10], [2, 0, 1]))["reward"] == pytest.approx(
        50 / 33
    )
    with pytest.raises(gpupsi.ModelError, match="no state 'sick'"):
        gpupsi.solve(chain, measures={"cost": cost.rename({"ill": "sick"})})
    with pytest.raises(gpupsi.ModelError, match="expected a mapping"):
        gpupsi.estimate(chain, 9, measures=np.eye(3))


def test_results_keep_the_labels(tmp_path):
    chain = gpupsi.Chain(HEALTH)
    solution, estimates = gpupsi.solve(chain), gpupsi.estimate(chain, 99, seed=1)
    gpupsi.write_samples(chain, 50, tmp_path / "s.npz", seed=1)
    samples = gpupsi.read_samples(tmp_path / "s.npz")
    assert list(solution.to_pandas()["state"]) == NAMES and estimates["ill"] == estimates["state == 1"]
    assert list(samples.to_pandas()["label"]) == [NAMES[state] for state in samples.states]
    for result in solution, estimates, samples:
        (panel,) = result.plot().axes
        assert "well" in repr(result) and [tick.get_text() for tick in panel.get_yticklabels()] == NAMES


def test_the_solve_command(capsys):
    assert main(["solve", str(FAULTS / "labelled.csv")]) == 0
    assert "well      0.575758" in capsys.readouterr().out
    assert main(["solve", str(FAULTS / "by_columns.csv"), "--transpose", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["probabilities"] == pytest.approx([5 / 6, 1 / 6])


def test_running_out_of_memory_is_said_in_words(monkeypatch):
    def exhausted(*_):
        raise MemoryError

    chain = gpupsi.Chain(HEALTH)
    monkeypatch.setattr(gpupsi.Chain, "_moves", exhausted)
    monkeypatch.setattr(chains, "closed_classes", exhausted)
    for call in lambda: gpupsi.solve(chain), lambda: gpupsi.sample(chain, 1), lambda: gpupsi.Chain(HEALTH):
        with pytest.raises(gpupsi.GpupsiError, match="out of memory"):
            call()


@pytest.mark.parametrize(
    "text",
    [
        (FAULTS / "titled.csv").read_text(),
        "Beds,2024,\n,,\n,free,taken\nfree,0.7,0.3\ntaken,0.2,0.8\n",
        "Beds, 2024\n,free,taken\nfree,0.7,0.3\ntaken,0.2,0.8\nSource: table 3, 2024\n",
        "Ward 3; 2024\nBeds; 12\n\n0,7;0,3\n0,2;0,8\n",
        "0.7 0.3\n0.2 0.8\n\nCounted over 365 days\n",
    ],
    ids=range(5),
)
def test_captions_with_numbers_are_left_out_with_a_notice(tmp_path, text, caplog):
    (tmp_path / "m.csv").write_text(text)
    assert law(gpupsi.load(tmp_path / "m.csv")) == pytest.approx([0.4, 0.6])
    assert "caption" in caplog.text


def test_a_damaged_header_is_not_taken_for_a_caption(tmp_path):
    (tmp_path / "m.csv").write_text("b,a\n\na,0.7,0.3,0\nb,0.2,0.4,0.4\nc,0,0.5,0.5\n")
    with pytest.raises(gpupsi.ModelError, match="cells"):
        gpupsi.load(tmp_path / "m.csv")

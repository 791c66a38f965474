"""Each row: the words of a message, a call that gives it, the right value, and each remedy followed."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stochfem as sf

LINE = sf.box_mesh(4, 4).with_regions(west=[0, 1], east=[2, 3], end=[3], whole=[0, 1, 2, 3])
HALVES = sf.box_mesh(4, 2)
KERNEL = sf.Exponential(length=3)
FIELD = sf.LU(LINE, KERNEL)
K = np.arange(1.0, 5)
MEMBERS = np.outer(np.arange(1, 6), K)
TENSORS = MEMBERS[..., None, None] * np.eye(2)
RATES = pd.Series({"north": 1.0, "south": 2.0})
PAIR = sf.box_mesh((2, 1), (2, 1))
SQUARE = np.array([[2.0, 1], [1, 2]])
PROVIDERS = (
    lambda: sf.KarhunenLoeve(LINE, KERNEL, terms=5),
    lambda: sf.LU(LINE, KERNEL),
    lambda: sf.Circulant(LINE, KERNEL),
    lambda: sf.Labtran(LINE, beta=0.5),
)


def central(field):
    """The realisation whose inputs are all zero."""
    return field.realize(np.zeros((1, field.dimension)))


def first(name, **inputs):
    return sf.Inputs(**inputs).sample(1, seed=1)[name][0]


def zoned(mesh=LINE, **zones):
    return sf.Zoned(mesh, zones).sample(1, seed=1)[0]


def on_halves(name, **inputs):
    return sf.Inputs(y=FIELD, **inputs).averaged(HALVES).sample(1, seed=1)[name][0]


ROWS = [
    (
        "Transpose it",
        lambda: sf.Ensemble(LINE, MEMBERS.T),
        K,
        lambda: sf.Ensemble(LINE, MEMBERS).sample(1)[0],
    ),
    (
        "Swap its first two axes, or add one with values[None]",
        lambda: sf.Ensemble(LINE, TENSORS[0]),
        TENSORS[:1],
        lambda: sf.Ensemble(LINE, TENSORS[0][:, None].swapaxes(0, 1)).sample(1),
        lambda: sf.Ensemble(LINE, TENSORS[0][None]).sample(1),
    ),
    (
        "Give one realisation a row",
        lambda: sf.Ensemble(LINE, K),
        K,
        lambda: sf.Ensemble(LINE, [K]).sample(1)[0],
    ),
    (
        "give it the shape (members, cells, ...): k[None] is one member",
        lambda: sf.Ensemble(LINE, {"k": K}),
        K,
        lambda: sf.Ensemble(LINE, {"k": np.outer(K, np.ones(4))}).sample(4)["k"][:, 0],
        lambda: sf.Ensemble(LINE, {"k": K[None]}).sample(1)["k"][0],
    ),
    (
        "Ask for fewer samples",
        lambda: sf.Ensemble(LINE, MEMBERS).sample(6),
        MEMBERS,
        lambda: sf.Ensemble(LINE, MEMBERS).sample(5),
    ),
    ("as in Inputs(k=conductivity)", sf.Inputs, K, lambda: first("k", k=K)),
    *(
        (
            f"{problem}. A derived input is a function whose arguments are named after other inputs, "
            "as in lambda k: 2 * k",
            lambda function=function: sf.Inputs(k=K, twice=function),
            2 * K,
            lambda: first("twice", k=K, twice=lambda k: 2 * k),
        )
        for problem, function in [("no names", max), ("by name", lambda *k: k), ("'twice']", lambda y: y)]
    ),
    (
        "Did you mean 'rate'?",
        lambda: sf.Inputs(rate=3, q=lambda rates: rates),
        3,
        lambda: first("q", rate=3, q=lambda rate: rate),
    ),
    (
        "as in scipy.stats.norm(12, 0.3)",
        lambda: sf.Inputs(h=stats.gamma),
        12.3,
        lambda: sf.Inputs(h=stats.norm(12, 0.3)).realize([[1]])["h"],
    ),
    ("certain as a plain number", lambda: sf.Inputs(h=stats.norm(12, 0)), 12, lambda: first("h", h=12)),
    (
        "z=scipy.stats.norm([0, 0]), x=lambda z: L @ z",
        lambda: sf.Inputs(x=stats.multivariate_normal([0, 0])),
        SQUARE,
        lambda: sf.Inputs(z=stats.norm([0, 0]), x=lambda z: SQUARE @ z).realize(np.eye(2))["x"],
    ),
    (
        "Build a field from it, as in LU(mesh, kernel)",
        lambda: sf.Inputs(y=KERNEL),
        1,
        lambda: np.square(sf.Inputs(y=sf.LU(LINE, KERNEL)).realize(np.eye(4))["y"]).sum(axis=0),
    ),
    (
        "Give b.loc[a.index]",
        lambda: sf.Inputs(a=RATES, b=RATES[::-1]),
        [1, 2],
        lambda: first("b", a=RATES, b=RATES[::-1].loc[RATES.index]),
    ),
    (
        "position is meant with .to_numpy()",
        lambda: sf.Inputs(a=RATES, b=RATES[::-1]),
        [2, 1],
        lambda: first("b", a=RATES, b=RATES[::-1].to_numpy()),
    ),
    (
        "Give one of them directly",
        lambda: sf.Inputs(a=lambda b: b / 2, b=lambda a: 2 * a),
        6,
        lambda: first("b", a=3, b=lambda a: 2 * a),
    ),
    (
        "Build all fields on one mesh",
        lambda: sf.Inputs(y=FIELD, z=sf.LU(HALVES, KERNEL, mean=2)),
        np.full((1, 4), 2),
        lambda: central(sf.Inputs(y=FIELD, z=sf.LU(LINE, KERNEL, mean=2)))["z"],
    ),
    ("List its members here", lambda: sf.Inputs(a=1, more=sf.Inputs(b=2)), 2, lambda: first("b", a=1, b=2)),
    (
        "Give it under one of those names",
        lambda: sf.Inputs(y=sf.Ensemble(LINE, {"k": MEMBERS})),
        K,
        lambda: first("k", k=sf.Ensemble(LINE, {"k": MEMBERS})),
    ),
    (
        "make that array an input",
        lambda: on_halves("k", k=lambda y: K + 0 * y),
        [1.5, 3.5],
        lambda: on_halves("k", trend=K, k=lambda y, trend: trend + 0 * y),
    ),
    (
        "give it the shape (1, 4). If it is by cell, compute 'total' outside the Inputs",
        lambda: on_halves("total", q=K, total=lambda q: q.sum()),
        10,
        lambda: on_halves("total", q=K[None], total=lambda q: q.sum()),
        lambda: on_halves("total", q=K, total=K.sum()),
    ),
    (
        "Give a mesh of the same domain, in the same coordinates",
        lambda: sf.LU(LINE, KERNEL, mean=K).averaged(sf.box_mesh(4, 2, origin=3)),
        [1.5, 3.5],
        lambda: sf.LU(LINE, KERNEL, mean=K).averaged(HALVES).mean,
    ),
    (
        "Build one from a kernel with KarhunenLoeve, LU or Circulant",
        lambda: sf.LogNormal(KERNEL, median=3),
        3,
        *(lambda build=build: central(sf.LogNormal(build(), median=3)) for build in PROVIDERS[:3]),
    ),
    (
        "Use KarhunenLoeve, LU, Circulant or Labtran",
        lambda: sf.LogNormal(sf.Ensemble(LINE, MEMBERS)).condition([0.5], [2]),
        2,
        *(
            lambda b=build: sf.LogNormal(b()).condition([0.5], [2]).sample(1, seed=1)[0, 0]
            for build in PROVIDERS
        ),
    ),
    *(
        (
            f"Call {call} on the unconditioned field, then condition the result",
            lambda noise=noise: sf.LogNormal.from_moments(
                FIELD.condition([0.5], [1], noise=noise), mean=1, std=1
            ),
            2,
            lambda: (
                sf.LogNormal.from_moments(FIELD, mean=1, std=1).condition([0.5], [2]).sample(1, seed=1)[0, 0]
            ),
        )
        for call, noise in [("from_moments", 0), ("it", 0.1)]
    ),
    (
        "Give K itself, not its logarithm",
        lambda: sf.LogNormal(FIELD).condition([0.5], [np.log(0.5)]),
        0.5,
        lambda: central(sf.LogNormal(FIELD).condition([0.5], [0.5]))[0, 0],
    ),
    (
        "The mean, variance and data of gaussian are those of ln K",
        lambda: central(sf.LogNormal(sf.LU(LINE, KERNEL, mean=900))),
        900,
        lambda: central(sf.LogNormal(sf.LU(LINE, KERNEL, mean=np.log(900)))),
    ),
    (
        "give a tensor for each cell, as (2, 2, 2)",
        lambda: sf.LogNormal(sf.LU(PAIR, KERNEL), anisotropy=SQUARE),
        SQUARE,
        lambda: central(sf.LogNormal(sf.LU(PAIR, KERNEL), anisotropy=[SQUARE, SQUARE]))[0, 1],
    ),
    ("Add the regions: east.", lambda: zoned(west=1), [1, 1, 2, 2], lambda: zoned(west=1, east=2)),
    (
        "Name them with mesh.with_regions, and add that region",
        lambda: zoned(west=1, end=3),
        [1, 1, 2, 3],
        lambda: zoned(LINE.with_regions(rest=[2]), west=1, end=3, rest=2),
    ),
    ("Give each cell one zone", lambda: zoned(whole=1, east=2), [1, 1, 2, 2], lambda: zoned(west=1, east=2)),
    (
        "Build it on the whole of this one",
        lambda: zoned(west=sf.LU(sf.box_mesh(2, 2), KERNEL, mean=1), east=2),
        [1, 1, 2, 2],
        lambda: central(sf.Zoned(LINE, {"west": sf.LU(LINE, KERNEL, mean=1), "east": 2}))[0],
    ),
    (
        "Leave out the 1 data there",
        lambda: sf.Zoned(LINE, {"west": FIELD, "east": 2}).condition([0.5, 3.5], [1, 3]),
        [1, np.exp(-1 / 3), 2, 2],
        lambda: central(sf.Zoned(LINE, {"west": FIELD, "east": 2}).condition([0.5], [1]))[0],
    ),
]


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0][:50])
def test_the_remedy_gives_the_right_value(row):
    words, mistake, expected, *remedies = row
    with pytest.raises((sf.InputError, UserWarning), match=re.escape(words)):
        mistake()
    for remedy in remedies:
        assert remedy() == pytest.approx(expected)


def test_mapped_realisations_whose_file_a_worker_lacks(tmp_path):
    path = tmp_path / "k.npy"
    np.save(path, MEMBERS)
    mapped = pickle.dumps(sf.Ensemble(LINE, np.load(path, mmap_mode="r")))
    loaded = pickle.dumps(sf.Ensemble(LINE, np.array(np.load(path, mmap_mode="r"))))
    moved = path.rename(tmp_path / "elsewhere.npy")
    with pytest.raises(sf.InputError, match=r"where every worker sees it, or .* np.array\(values\)"):
        pickle.loads(mapped).sample(5)
    assert pickle.loads(loaded).sample(5) == pytest.approx(MEMBERS)
    moved.rename(path)
    assert pickle.loads(mapped).sample(5) == pytest.approx(MEMBERS)

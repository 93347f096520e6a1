import contextlib
import functools
import math
import struct
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ncv_torch
from ncv_torch import Lattice, UserError, exact_values, make_lattice
from ncv_torch.samplers.rsse import Sampler
from ncv_torch.samplers.sample_file import parse_samples, read_sample_file
from ncv_torch.samplers.warm_up import warm_up

from helpers import SAMPLES, assert_agrees, codes, needs_samples, pad, trace

TRIANGLE = make_lattice("triangular:3x1")
MAGIC = {2: b"RSSE", 3: b"RSS3", 4: b"RSS4"}


@functools.cache
def chain(count, seed=1):
    """Strings of the triangle at beta 3."""
    sampler = Sampler(TRIANGLE, 3, count, seed)
    warm_up(sampler)
    return [[b for b in row if b >= 0] for row in sampler.strings().tolist()]


def header(version=4, lx=3, ly=1, sites=3, bonds=3, cutoff=30, beta=3.0, flavours=2.0):
    return struct.pack(
        "<4s6i2d", MAGIC[version], version, lx, ly, sites, bonds, cutoff, beta, flavours
    )


def record(string, version=4, magnet=TRIANGLE):
    loops, sign = trace(magnet, string)
    start = {
        4: [len(string), sign < 0],
        3: [len(string), loops, sign < 0],
        2: [len(string), loops],
    }[version]
    prefixes = [trace(magnet, string[: k + 1])[1] < 0 for k in range(len(string) * (version == 2))]
    return struct.pack(
        f"<{len(start)}i{len(prefixes)}b{len(string)}i",
        *start,
        *prefixes,
        *(2 * b + 2 for b in string),
    )


def content(strings, version=4):
    return header(version) + b"".join(record(string, version) for string in strings)


def parse(data):
    return parse_samples(np.frombuffer(data, np.uint8), "chain.bin")


@pytest.mark.parametrize("version", MAGIC)
def test_each_format_reads_whole(version):
    strings = [[], *chain(50), []]
    file = parse(content(strings, version))
    assert (file.lattice.bonds, file.beta, file.truncated) == (TRIANGLE.bonds, 3, False)
    assert file.strings(0, 52).equal(pad(strings))
    assert file.sign.tolist() == [trace(TRIANGLE, string)[1] for string in strings]


def test_a_file_cut_in_mid_record_gives_its_whole_records_and_a_warning(tmp_path):
    (tmp_path / "cut.bin").write_bytes(content(chain(4000))[:-3])
    [result] = ncv_torch.measure(data=tmp_path / "cut.bin").results
    assert result.samples == 3999
    assert codes(result) == {"truncated_file"}
    assert_agrees(result["sign"], 0.02)


def test_a_correlated_file_is_binned_by_its_autocorrelation(tmp_path):
    (tmp_path / "once.bin").write_bytes(content(chain(4000)))
    (tmp_path / "slow.bin").write_bytes(header() + b"".join(8 * record(x) for x in chain(4000)))
    once, slow = (
        ncv_torch.measure(data=tmp_path / name).results[0] for name in ("once.bin", "slow.bin")
    )
    assert slow["sign"].error == pytest.approx(once["sign"].error, rel=0.2)
    assert slow.record.diagnostics[0]["tau"]["sign"] == pytest.approx(4, rel=0.2)


@pytest.mark.parametrize("model", ["transformer", "loop"])
def test_an_estimate_keeps_away_from_the_records_of_the_training(model, tmp_path):
    seen, copy, fresh = (tmp_path / name for name in ("seen.bin", "copy.bin", "fresh.bin"))
    for path, seed in ((seen, 1), (copy, 1), (fresh, 2)):
        path.write_bytes(content(chain(4000, seed)))
    run = ncv_torch.fit(data=seen, model=model, steps=40, seed=1, out=tmp_path / "run")
    for path, most in (
        (copy, 1600),
        (fresh, 3200),
    ):  # a fifth of what is left fits the coefficients
        [result] = ncv_torch.measure(run, data=path, seed=1).results
        assert most - 60 < result.samples < most
        assert_agrees(result["sign"], 0.005)
    with pytest.raises(UserError, match="same chain"):
        ncv_torch.measure(data=[seen, copy])


ODD = [0, 1, 2]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "not an RSSE sample file"),
        (b"0 1 1.0\n" * 20, "not an RSSE sample file"),
        (header(), "no whole record"),
        (header(flavours=3.0) + record(ODD), r"SU\(3\)"),
        (header(beta=math.nan), "header is damaged"),
        (header(sites=2**31 - 1), "limit"),
        (header(lx=99999, ly=-99999), "limit"),
        (header(cutoff=2**31 - 1), "limit"),
        (header(bonds=4), "claims 3 sites and 4 bonds"),
        (header() + struct.pack("<2i", 2**30, 0), "record 1: .* do not fit"),
        (content([ODD]) + struct.pack("<3i", 1, 0, 8), "record 2: 8 is no operator"),
        (content([ODD]) + struct.pack("<5i", 3, 0, 2, 4, 6), "record 2: the stored parity"),
        (header(3) + struct.pack("<4i", 1, 3, 0, 2), "stored loop count"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_other_files_are_refused_by_name(data, cause):
    with pytest.raises(UserError, match=cause):
        parse(data)


@given(
    st.sampled_from(list(MAGIC)),
    st.integers(0, 250),
    st.binary(max_size=12),
    st.integers(0, 12),
    st.integers(0, 400),
)
def test_any_bytes_give_a_result_or_our_own_error(version, place, patch, removed, length):
    whole = content(chain(50)[:6], version)
    with contextlib.suppress(UserError):
        file = parse((whole[:place] + patch + whole[place + removed :])[:length])
        for string, sign in zip(file.strings(0, len(file)).tolist(), file.sign, strict=True):
            assert trace(file.lattice, [b for b in string if b >= 0])[1] == sign


def their_bonds(lx, ly):
    """In the order of the authors' sampler. Its square lattice keeps both bonds of a side of 2."""
    if ly < 0 or (lx, ly) == (3, 1):
        return list(make_lattice(f"triangular:{lx}x{abs(ly)}").bonds)
    sites = range(lx * ly)
    return [(k, k - k % lx + (k + 1) % lx) for k in sites] + [
        (k, (k + lx) % len(sites)) for k in sites
    ]


@pytest.mark.parametrize(
    ("lx", "ly", "beta", "version"),
    [(3, 1, 6, 4), (2, -2, 3, 3), (3, -3, 1, 4), (4, 3, 1, 2), (3, 2, 1, 3)],
)
def test_files_in_the_authors_formats_agree_with_diagonalization(lx, ly, beta, version, tmp_path):
    bonds = their_bonds(lx, ly)
    magnet = SimpleNamespace(sites=lx * abs(ly), bonds=bonds, couplings=[1] * len(bonds))
    copies = Counter(tuple(sorted(bond)) for bond in bonds)
    joined = Lattice("joined", magnet.sites, tuple(copies), tuple(map(float, copies.values())))
    theirs = [[k for k, x in enumerate(bonds) if set(x) == set(pair)] for pair in copies]
    drawn = ncv_torch.sample(lattice=joined, beta=beta, samples=2000, chains=2000, seed=1)
    strings = [
        [theirs[b][k % len(theirs[b])] for k, b in enumerate(row) if b >= 0]
        for row in drawn.strings.tolist()
    ]
    head = header(version, lx, ly, magnet.sites, len(bonds), drawn.cutoff, beta)
    (tmp_path / "a.bin").write_bytes(head + b"".join(record(x, version, magnet) for x in strings))
    [result] = ncv_torch.measure(data=tmp_path / "a.bin").results
    assert result.samples == 2000
    assert not codes(result) - {"sign_unresolved"}
    assert_agrees(result["sign"], 0.035, exact_values(joined, beta).sign)
    assert_agrees(result["order_sign"], 0.4, exact_values(joined, beta).order_sign)


@needs_samples
@pytest.mark.parametrize("pattern", ["L3x1", "L2x-2", "L3x-3", "L4x4"])
def test_the_authors_files_agree_with_our_own_sampler(pattern):
    [path] = SAMPLES.glob(f"rsse_{pattern}_*.bin")
    file = read_sample_file(path)
    [theirs] = ncv_torch.measure(data=path).results
    [ours] = ncv_torch.measure(lattice=file.lattice, beta=file.beta, samples=1e5, seed=1).results
    assert not file.truncated
    assert theirs.samples == len(file)
    assert_agrees(theirs["order_sign"], 0.3, ours["order_sign"].mean)
    assert abs(theirs["sign"].mean - ours["sign"].mean) <= 4 * theirs["sign"].error < 0.12


@needs_samples
def test_the_authors_su3_file_is_refused():
    with pytest.raises(UserError, match=r"SU\(3\)"):
        read_sample_file(SAMPLES / "su3_square_4x4.bin")

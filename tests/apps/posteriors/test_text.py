import gzip

import numpy as np
import pandas
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import dqmc
from dqmc import limits
from dqmc.apps.posteriors import text
from dqmc.apps.posteriors.draws import read_draws
from dqmc.apps.posteriors.text import TableOptions

VALUES = np.random.default_rng(0).normal(size=(30, 3)) * [1, 1e-6, 1e4]
NAMES = ["mu", "größe", "theta.1"]
FRAME = pandas.DataFrame(VALUES, columns=NAMES)
CLEAN = FRAME.to_csv(index=False)
HEADER, *ROWS = CLEAN.splitlines()
BARE = "\n".join(ROWS)

NAMED = {
    "clean": CLEAN.encode(),
    "utf-8-sig": CLEAN.encode("utf-8-sig"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "tabs": FRAME.to_csv(index=False, sep="\t").encode(),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=",").encode(),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=",").encode(),
    "blank rows": CLEAN.replace("\n", "\n\n,,\n").encode(),
    "title": f"Posterior draws, run 7\n\n{CLEAN}".encode(),
    "padded title": f"Draws,,\nExported,2024,\n{CLEAN}".encode(),
    "units": "\n".join([HEADER, "[m],-,(kg)", *ROWS]).encode(),
    "pandas index": FRAME.to_csv().encode(),
    "shuffled index": FRAME.set_axis(range(90, 0, -3)).to_csv().encode(),
    "write.csv": "\n".join([f'"",{HEADER}', *(f'"{i}",{row}' for i, row in enumerate(ROWS, 1))]).encode(),
    "write.table": "\n".join([HEADER, *(f'"{i}",{row}' for i, row in enumerate(ROWS, 1))]).encode(),
    "trailing commas": CLEAN.replace("\n", ",\n").encode(),
    "spaces": FRAME.to_csv(index=False, sep=" ").replace(" ", "   ").encode(),
    "spaces and decimal commas": FRAME.to_csv(index=False, sep=" ", decimal=",").encode(),
    "commented header": f"# run = 7\n# {CLEAN}".encode(),
}


def read(tmp_path, content, **options):
    (path := tmp_path / "my draws.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_draws(path, TableOptions(**options))


@pytest.mark.parametrize("variant", NAMED)
def test_a_file_as_people_save_it_equals_the_clean_one(tmp_path, variant):
    found = read(tmp_path, NAMED[variant])
    assert np.array_equal(found.values, VALUES)
    assert found.names == NAMES


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_another_encoding_is_named_and_not_guessed(tmp_path, encoding):
    (path := tmp_path / "draws.csv.gz").write_bytes(gzip.compress(CLEAN.encode(encoding)))
    for wrong in (None, "no such"):
        with pytest.raises(dqmc.DqmcError, match="encoding="):
            read_draws(path, TableOptions(encoding=wrong))
    found = read_draws(path, TableOptions(encoding=encoding))
    assert np.array_equal(found.values, VALUES) and found.names == NAMES


@pytest.mark.parametrize(
    "content",
    [BARE, f"Draws\n{BARE}", pandas.DataFrame(VALUES).to_csv(), pandas.DataFrame(VALUES).to_csv(index=False)],
    ids=["bare", "title", "pandas", "pandas without index"],
)
def test_files_without_names_lose_and_gain_no_row(tmp_path, content):
    assert np.array_equal(read(tmp_path, content).values, VALUES)


@given(
    st.integers(1, 4),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", ".")]),
    st.booleans(),
    st.integers(0, 99),
)
def test_what_pandas_writes_reads_back(tmp_path_factory, columns, marks, index, seed):
    frame = pandas.DataFrame(np.random.default_rng(seed).normal(size=(20, columns))).add_prefix("p")
    text = frame.to_csv(sep=marks[0], decimal=marks[1], index=index)
    assert np.array_equal(read(tmp_path_factory.mktemp("table"), text).values, frame)


def test_arrays_in_memory_and_on_disk(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(VALUES).astype(">f8"))
    np.savez(tmp_path / "one.npz", VALUES)
    np.savez_compressed(tmp_path / "columns.npz", **FRAME)
    np.savez(tmp_path / "two.npz", draws=VALUES, other=np.ones(2))
    for source in (
        VALUES,
        torch.from_numpy(VALUES),
        FRAME,
        *(tmp_path / name for name in ("a.npy", "one.npz", "columns.npz")),
    ):
        assert np.array_equal(read_draws(source).values, VALUES)
    assert read_draws(tmp_path / "columns.npz").names == read_draws(FRAME).names == NAMES
    with pytest.raises(dqmc.DqmcError, match="key=NAME"):
        read_draws(tmp_path / "two.npz")
    assert np.array_equal(read_draws(tmp_path / "two.npz", TableOptions(key="draws")).values, VALUES)


def with_row(row, position=3):
    return "\n".join([HEADER, *ROWS[:position], row, *ROWS[position:]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_row("1,,3"), r"row 5, column 2 \('größe'\) is empty"),
        (with_row("1,2"), "row 5, column 3 .* is empty"),
        (with_row("1,2,3,4"), "row 5 has 4 cells"),
        (with_row("NA,2,3"), "row 5, column 1 .* is 'NA'"),
        (with_row("#N/A,2,3"), "row 5, column 1"),
        (with_row("1_0,2,3"), "row 5, column 1"),
        (with_row("NA,NA,3", 0), "row 2, column 1"),
        (with_row("abc,def,3", 0), "row 2, column 1"),
        (with_row("1.5,,", 0), "row 2, column 2"),
        (f"NA,NA,NA\n{BARE}", "row 1, column 1"),
        (FRAME.assign(last="").to_csv(index=False), "row 2, column 4 .* is empty"),
        (with_row(HEADER), "row 5, column 1"),
        (with_row('"1,5",2,3'), "decimal mark"),
        (FRAME.assign(mu=1.0).to_csv(index=False), "column 'mu' is constant"),
        (FRAME[:5].to_csv(index=False), "5 rows are too few"),
        (CLEAN.replace("theta.1", "mu"), "two columns are called 'mu'"),
        (HEADER, "no rows of numbers"),
        (b"", "no rows of numbers"),
        (b"PK\3\4" + bytes(range(256)), "not text"),
    ],
    ids=lambda value: repr(value)[-25:],
)
def test_a_bad_file_names_the_place(tmp_path, content, message):
    with pytest.raises(dqmc.DqmcError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "option", "last_row"),
    [
        ("\n".join(f"{3 * i},5{i}" for i in range(20)), {"decimal": "comma"}, [57.519]),
        ("\n".join(f"{3 * i},5{i}" for i in range(20)), {"delimiter": "comma"}, [57, 519]),
        ("a;b\n" + "\n".join(f"1,{100 + i};{i * i}" for i in range(20)), {"decimal": "comma"}, [1.119, 361]),
        ("id,a\n" + "\n".join(f"{i},{i}.5" for i in range(20)), {"index": True}, [19.5]),
    ],
    ids=["one column", "two columns", "thousands", "counter"],
)
def test_an_ambiguous_file_asks_and_the_answer_settles_it(tmp_path, content, option, last_row):
    with pytest.raises(dqmc.DqmcError, match=f"{next(iter(option))}="):
        read(tmp_path, content)
    assert read(tmp_path, content, **option).values[-1].tolist() == last_row


def test_nothing_is_unpickled(tmp_path):
    objects = np.array([{"a": 1}] * 30)
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", objects)
    for name in ("a.npy", "a.npz"):
        with pytest.raises(dqmc.DqmcError, match="never unpickled"):
            read_draws(tmp_path / name)


def test_size_limits(tmp_path, monkeypatch):
    np.lib.format.open_memmap(tmp_path / "huge.npy", "w+", np.uint8, (limits.DRAWN_VALUES.most, 2))
    np.savez_compressed(tmp_path / "huge.npz", np.zeros(2**18))
    (tmp_path / "huge.csv.gz").write_bytes(gzip.compress(b"1.5,2\n" * 2**16))
    monkeypatch.setattr(limits, "DRAWN_VALUES", limits.DRAWN_VALUES._replace(most=2**16))
    for name in ("huge.csv.gz", "huge.npy", "huge.npz"):
        with pytest.raises(dqmc.DqmcError, match="past the limit"):
            read_draws(tmp_path / name)


@given(st.integers(0, 2999), st.sampled_from([",", " ", ";", "\t"]), st.booleans())
def test_a_long_file_is_read_in_bulk_and_a_fault_anywhere_is_named(tmp_path_factory, bad_row, separator, labelled):
    values, folder = np.random.default_rng(bad_row).normal(size=(3000, 2)), tmp_path_factory.mktemp("long")
    lines = [separator.join([*[f"r{i}"] * labelled, *map(repr, row)]) for i, row in enumerate(values.tolist())]
    header, by_cell, slowly = f"a{separator}b", text._by_cell, []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "_by_cell", lambda *arguments: slowly.append(1) or by_cell(*arguments))
        assert np.array_equal(read(folder, "\n".join([header, *lines])).values, values)
    assert len(slowly) == labelled
    lines[bad_row] += "x"
    with pytest.raises(dqmc.DqmcError, match=f"row {bad_row + 2}, column {2 + labelled}"):
        read(folder, "\n".join([header, *lines]))


def test_spaces_that_group_thousands_are_not_separators(tmp_path):
    with pytest.raises(dqmc.DqmcError):
        read(tmp_path, "income\n" + "\n".join(f"{i} {100 + i}.5" for i in range(1, 40)))

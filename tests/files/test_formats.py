import gzip
import json
import struct

import numpy as np
import pytest

from semi_cli.errors import InputError
from semi_cli.files import table as table_module
from semi_cli.files.formats import read_table


def test_bfloat16_is_widened_exactly(tmp_path):
    header = json.dumps({"a": {"dtype": "BF16", "shape": [2], "data_offsets": [0, 4]}}).encode()
    (tmp_path / "f").write_bytes(struct.pack("<Q", len(header)) + header + struct.pack("<2H", 0x3FC0, 0xC000))
    assert read_table(tmp_path / "f", ["a"]).numbers([0]).tolist() == [[1.5], [-2.0]]


def test_unpacked_size_is_limited(tmp_path):
    np.savez_compressed(tmp_path / "f.npz", a=np.zeros(10_000))
    (tmp_path / "f.gz").write_bytes(gzip.compress(b"a,b\n" + b"1,2\n" * 10_000))
    for name in ("f.npz", "f.gz"):
        assert read_table(tmp_path / name, ["a"]).rows == 10_000
        with pytest.raises(InputError, match="unpacks to more than"):
            read_table(tmp_path / name, ["a"], limit_bytes=5000)


def test_rows_are_limited(tmp_path, monkeypatch):
    monkeypatch.setattr(table_module, "MAX_ROWS", 3)
    (tmp_path / "f").write_text("a,b\n" + "1,2\n" * 4)
    with pytest.raises(InputError, match="limit of 3 rows"):
        read_table(tmp_path / "f", ["a"])


def test_object_arrays_are_never_unpickled(tmp_path):
    np.savez(tmp_path / "f.npz", a=np.array([{}], dtype=object))
    with pytest.raises(InputError, match=r"'a\.npy' holds Python objects"):
        read_table(tmp_path / "f.npz", ["a"])


def test_truncated_files_are_named_as_such(tmp_path):
    np.savez(tmp_path / "f.npz", a=np.arange(100))
    for content in (
        (tmp_path / "f.npz").read_bytes(),
        gzip.compress(b"a,b\n1,2\n"),
        b"\x40" + bytes(7) + b"{" * 20,
    ):
        (tmp_path / "cut").write_bytes(content[:-10])
        with pytest.raises(InputError, match="damaged or incomplete"):
            read_table(tmp_path / "cut", ["a"])


@pytest.mark.parametrize("mark", [".", ","])
def test_many_blocks_give_every_float_back_exactly(tmp_path, mark):
    values = np.random.default_rng(0).normal(size=(700, 300))
    rows = [";".join(map(repr, row)).replace(".", mark) for row in values.tolist()]
    rows[-1] = rows[-1].replace("-", "−")  # sends the last block down the cell-by-cell path
    (tmp_path / "f").write_text("\n".join(rows), encoding="utf-8")
    np.testing.assert_array_equal(read_table(tmp_path / "f", []).numbers(range(300)), values)

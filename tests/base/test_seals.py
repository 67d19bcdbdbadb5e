"""Every format is sealed, and no flipped bit goes unseen."""

import numpy as np
import pytest

import archives
import fastkm as fk
from fastkm.base import storage

KINDS = ["model", "coefficients", "sweep", "steered", "coupled", "summary", "equation"]


def content(path, kind):
    return storage.load(path, kind, lambda *parts: parts)


def flipped(whole, places):
    for place in places:
        damaged = bytearray(whole)
        damaged[place // 8] ^= 1 << place % 8
        yield damaged


def is_refused(path, kind, damaged):
    path.write_bytes(damaged)
    try:
        content(path, kind)
    except fk.InputError as error:
        assert "damaged" in str(error)
        return True
    return False


@pytest.mark.parametrize("kind", KINDS)
def test_any_flipped_bit_is_refused(data_dir, tmp_path, kind):
    fk.load(data_dir / f"v1/{kind}.npz").save(path := tmp_path / "saved")
    whole = path.read_bytes()
    anywhere = np.random.default_rng(0).integers(0, 8 * len(whole), 100).tolist()
    around_the_checksum = range(8 * (len(whole) - 45), 8 * len(whole))
    for damaged in flipped(whole, [*anywhere, *around_the_checksum]):
        assert is_refused(path, kind, damaged)


def test_a_flipped_bit_never_changes_a_file_that_has_no_seal(data_dir, tmp_path):
    """Some bits of a zip, such as those of its dates, mean nothing."""
    original, path = data_dir / "v1/coefficients.npz", tmp_path / "saved"
    whole, expected = original.read_bytes(), content(original, "coefficients")
    refused = 0
    for damaged in flipped(whole, range(0, 8 * len(whole), 11)):
        if is_refused(path, "coefficients", damaged):
            refused += 1
        else:
            np.testing.assert_equal(content(path, "coefficients"), expected)
    assert refused > len(whole) / 2


def test_a_shape_that_shrinks_is_refused_without_a_seal(tmp_path):
    """The rest of such a member is never read, and so neither is its CRC."""
    archives.pack(
        path := tmp_path / "x", {"format": "fastkm-model", "version": 1}, {"x": [0] * 9000}
    )
    assert is_refused(path, "model", path.read_bytes().replace(b"(9000,)", b"(1000,)"))


@pytest.mark.parametrize("kind", KINDS)
def test_an_edit_is_refused(data_dir, tmp_path, kind):
    fk.load(data_dir / f"v1/{kind}.npz").save(path := tmp_path / "saved")
    header, arrays = archives.opened(path)
    archives.pack(path, header, arrays)
    assert repr(fk.load(path)) == repr(fk.load(data_dir / f"v1/{kind}.npz"))
    name = next(name for name, array in arrays.items() if array.dtype.kind == "f" and array.any())
    archives.pack(path, header, arrays | {name: arrays[name] * (1 + 1e-12)})
    with pytest.raises(fk.InputError, match="has changed since it was written"):
        fk.load(path)

"""A stored file is whole, or is known to be damaged."""

import os

import numpy as np
import pytest

from jaxenkf import DamagedFileError
from jaxenkf.base import storage


def test_every_altered_bit_is_refused_or_harmless():
    arrays = {"large": np.linspace(1, 2, 1200).reshape(600, 2), "small": np.arange(2)}
    content = storage.to_bytes("run", {"a": 1}, arrays)
    start = content.index(arrays["large"].tobytes())
    places = [*range(start + 2), *range(start + arrays["large"].nbytes - 2, len(content))]
    refused = 0
    for place, bit in np.ndindex(len(places), 8):
        altered = bytearray(content)
        altered[places[place]] ^= 1 << bit
        try:
            found = storage.read(bytes(altered), "run")
        except DamagedFileError:
            refused += 1
        else:
            np.testing.assert_equal(found, ({"kind": "run", "a": 1}, arrays))
    assert refused > 4 * len(places)


@pytest.mark.parametrize("refusals", [1, 100])
def test_a_file_that_is_held_open_for_a_moment_is_still_written(refusals, tmp_path, monkeypatch):
    replace, left = os.replace, [PermissionError(13, "Access is denied")] * refusals

    def refusing(source, target):
        if left:
            raise left.pop()
        replace(source, target)

    monkeypatch.setattr(os, "replace", refusing)
    monkeypatch.setattr(storage, "_PAUSES", (0, 0))
    if refusals == 1:
        storage.write_atomically(tmp_path / "file", b"new")
    else:
        with pytest.raises(PermissionError, match="Cannot write"):
            storage.write_atomically(tmp_path / "file", b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"new"] * (refusals == 1)

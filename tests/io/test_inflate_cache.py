import gc
import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from distrecon.errors import InputError
from distrecon.io.nifti.file import NiftiImage, open_nifti
from distrecon.io.scan import inflate_cache

FULL = Path("/dev/full")
VALUES = np.random.default_rng(0).integers(0, 99, (64, 50, 60, 3)).astype(">i2")


def save(path, values):
    nib.save(nib.Nifti1Image(values, np.eye(4)), path)


def read(image):
    return np.stack(list(image.volumes()), axis=-1)


@pytest.fixture
def image(tmp_path):
    save(tmp_path / "a.nii.gz", VALUES)
    return open_nifti(tmp_path / "a.nii.gz")


@pytest.fixture
def inflations(monkeypatch):
    passes, volumes = [], NiftiImage.volumes
    monkeypatch.setattr(NiftiImage, "volumes", lambda *given: passes.append(1) or volumes(*given))
    return passes


def test_one_inflation_serves_a_process_for_as_long_as_the_image_lives(image, inflations):
    kept = inflate_cache.spooled(image)
    np.testing.assert_array_equal(read(kept), VALUES)
    sent = pickle.dumps(kept)
    np.testing.assert_array_equal(read(pickle.loads(sent)), VALUES)
    assert len(inflations) == 1
    del kept
    gc.collect()
    np.testing.assert_array_equal(read(pickle.loads(sent)), VALUES)
    assert len(inflations) == 2


def test_a_file_that_has_changed_is_read_anew(image):
    kept = inflate_cache.spooled(image)
    read(kept)
    save(image.path, VALUES // 2)
    np.testing.assert_array_equal(read(kept), VALUES // 2)


def test_half_a_pass_is_not_taken_for_the_image(image):
    kept = inflate_cache.spooled(image)
    next(kept.volumes())
    for _ in range(2):
        np.testing.assert_array_equal(read(kept), VALUES)


@pytest.mark.skipif(not FULL.exists(), reason="needs a device that is always full")
def test_a_full_disk_only_costs_time(image, inflations, monkeypatch):
    monkeypatch.setattr(inflate_cache.tempfile, "TemporaryFile", lambda buffering: FULL.open("r+b", buffering))
    kept = inflate_cache.spooled(image)
    for _ in range(2):
        np.testing.assert_array_equal(read(kept), VALUES)
    assert len(inflations) == 2


def test_all_copies_share_one_limit(image, monkeypatch):
    gc.collect()
    monkeypatch.setattr(
        inflate_cache,
        "MAX_BYTES",
        1.5 * VALUES.nbytes + sum(inflate_cache._size(each.image) for each in inflate_cache._spools.values()),
    )
    first, second = inflate_cache.spooled(image), inflate_cache.spooled(image)
    assert first is not image
    assert second is image


@pytest.mark.parametrize("early", [1, 2, 3])
def test_a_reader_takes_over_from_a_head_start_wherever_that_is(image, inflations, monkeypatch, early):
    enough, append = threading.Event(), inflate_cache._Spool._append

    def counted(self, volume):
        append(self, volume)
        if self.filled == early and not enough.is_set():
            enough.set()
            time.sleep(0.1)

    monkeypatch.setattr(inflate_cache._Spool, "_append", counted)
    inflate_cache.head_start([image.path.parent])
    assert enough.wait(30)
    kept = inflate_cache.spooled(image, again=False)
    assert kept.spool.filled >= early
    for _ in range(2):
        np.testing.assert_array_equal(read(kept), VALUES)
    assert len(inflations) == 1


@pytest.mark.parametrize(("taken", "inflated"), [("a.nii.gz", 3), ("b.nii.gz", 1)])
def test_a_head_start_goes_on_only_with_a_file_that_planning_has_taken(image, monkeypatch, taken, inflated):
    save(image.path.with_name("b.nii.gz"), VALUES)
    append, spools, kept = inflate_cache._Spool._append, [], []

    def plan_meanwhile(self, volume):
        append(self, volume)
        spools.append(self)
        kept.append(inflate_cache.spooled(open_nifti(image.path.with_name(taken)), again=False))

    monkeypatch.setattr(inflate_cache._Spool, "_append", plan_meanwhile)
    inflate_cache.head_start([image.path.parent]).join()
    assert [spool.image.path for spool in spools] == [image.path] * inflated


def test_readers_may_overtake_each_other(image, inflations):
    kept = inflate_cache.spooled(image)
    with ThreadPoolExecutor(4) as pool:
        for values in pool.map(read, [kept] * 4):
            np.testing.assert_array_equal(values, VALUES)
    assert len(inflations) == 1


def test_damage_met_in_a_head_start_is_still_refused(image):
    image.path.write_bytes(image.path.read_bytes()[:-100])
    inflate_cache.head_start([image.path, image.path.with_name("missing.nii.gz")]).join()
    with pytest.raises(InputError, match="truncated"):
        read(inflate_cache.spooled(image))

"""The ISMRMRD reader, on files written by the format's own Python library and by its C++ tools."""

import shutil
import subprocess
import sys

import h5py
import ismrmrd
import numpy as np
import pytest

from distrecon.errors import InputError
from distrecon.io.grid import Grid
from distrecon.io.ismrmrd.header import parse_header
from distrecon.io.ismrmrd.heads import FLAG_BITS
from distrecon.io.ismrmrd.scan import find_raw, open_raw
from distrecon.io.ismrmrd.writer import Shot, write_raw

HEADER = """<?xml version="1.0"?>
<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>
 <encodedSpace><matrixSize><x>{samples}</x><y>{lines}</y><z>1</z></matrixSize>
  <fieldOfView_mm><x>{encoded_mm}</x><y>{height_mm}</y><z>4</z></fieldOfView_mm></encodedSpace>
 <reconSpace><fieldOfView_mm><x>{width_mm}</x></fieldOfView_mm></reconSpace>
 <encodingLimits><kspace_encoding_step_1><center>{centre}</center></kspace_encoding_step_1></encodingLimits>
 <trajectory>cartesian</trajectory>
</encoding></ismrmrdHeader>"""


def header(width=8, lines=6, samples=16, centre=None):
    """Pixels are 2 × 3 mm."""
    sizes = {"encoded_mm": 2 * samples, "width_mm": 2 * width, "height_mm": 3 * lines}
    return HEADER.format(samples=samples, lines=lines, centre=lines // 2 if centre is None else centre, **sizes)


def random_complex(*shape):
    return np.random.default_rng(shape).standard_normal((*shape, 2)).view(complex)[..., 0]


def readouts(images, samples=16, **counters):
    """One for each line of some images by coil, x and y, from the sum that defines the Fourier transform."""
    (x, y), k = (np.arange(n) - n // 2 for n in images.shape[1:]), np.arange(samples) - samples // 2
    waves = np.exp(-2j * np.pi * np.outer(k, x) / samples), np.exp(-2j * np.pi * np.outer(y, y) / len(y))
    kspace = np.einsum("kx,ly,cxy->lck", *waves, images) / np.sqrt(samples * len(y))
    return [readout(data, kspace_encode_step_1=line, **counters) for line, data in enumerate(kspace)]


def readout(data, flag=None, **fields):
    made = ismrmrd.Acquisition.from_array(data.astype(np.complex64), center_sample=data.shape[1] // 2)
    if flag:
        made.set_flag(getattr(ismrmrd, f"ACQ_IS_{flag}"))
    return change([made], **fields)[0]


def change(acquisitions, **fields):
    for acquisition in acquisitions:
        for name, value in fields.items():
            owner = acquisition.idx if hasattr(acquisition.idx, name) else acquisition
            setattr(owner, name, tuple(value) if np.ndim(value) else value)
    return acquisitions


def save(path, acquisitions, xml=None):
    with ismrmrd.Dataset(str(path)) as file:
        file.write_xml_header(xml or header())
        for acquisition in acquisitions:
            file.append_acquisition(acquisition)
    return path


def images_of(scan, z=0, shot=0):
    with scan.file.open() as file:
        return file.images(scan.rows[z, shot])


IMAGES = random_complex(3, 8, 6)


@pytest.mark.parametrize("width, lines, samples", [(8, 6, 16), (7, 5, 14), (5, 7, 5), (6, 4, 9)])
def test_images_come_back_at_any_size_and_oversampling(tmp_path, width, lines, samples):
    images = random_complex(2, width, lines)
    scan = open_raw(save(tmp_path / "ü a.h5", readouts(images, samples)[::-1], header(width, lines, samples)))
    np.testing.assert_allclose(images_of(scan), images, atol=1e-5)
    np.testing.assert_allclose(scan.grid.voxel_size_mm, (2, 3, 4))
    assert scan.grid.code == 0


def generate(path, *flags, matrix=48):
    if not shutil.which("ismrmrd_generate_cartesian_shepp_logan"):
        pytest.skip("needs Debian's ismrmrd-tools")
    command = ["ismrmrd_generate_cartesian_shepp_logan", "-m", str(matrix), "-o", path, *flags]
    subprocess.run(command, check=True, capture_output=True)
    return path


@pytest.mark.parametrize("coils", ["1", "6"])
def test_the_image_is_that_of_the_ismrmrd_tools(tmp_path, coils):
    path = generate(tmp_path / "a.h5", "-c", coils)
    subprocess.run(["ismrmrd_recon_cartesian_2d", path], check=True, capture_output=True)
    with h5py.File(path) as file:
        theirs = file["dataset/cpp/data"][0, 0, 0].T
    # Their inverse transform has no factor.
    ours = np.linalg.norm(images_of(open_raw(path)), axis=0) * np.sqrt(96 * 48)
    np.testing.assert_allclose(ours, theirs, atol=1e-5 * theirs.max())


def test_an_accelerated_scan_of_the_ismrmrd_tools(tmp_path):
    scan = open_raw(generate(tmp_path / "a.h5", "-c", "4", "-a", "2", "-w", "16", "-C", "-n", "0.05"))
    np.testing.assert_array_equal(scan.rows[0] >= 0, np.arange(48) % 2 == [[0], [1]])
    np.testing.assert_array_equal(np.flatnonzero(scan.calibration[0] >= 0), np.arange(16, 32))
    with scan.file.open() as file:
        covariance = file.covariance(scan.noise, scan.sample_time_us)
    assert np.sqrt(np.trace(covariance).real / 8) == pytest.approx(0.05, rel=0.15)


def test_oblique_interleaved_slices_lie_where_the_file_says(tmp_path):
    axes = np.linalg.qr(np.random.default_rng(3).standard_normal((3, 3)))[0]
    directions = dict(zip(("read_dir", "phase_dir", "slice_dir"), axes, strict=True))
    centres = np.array([10, -20, 30]) + 5 * np.outer([0, 2, 1], axes[2])
    slices = [
        change(readouts(IMAGES * (1 + number), slice=number), position=centre, **directions)
        for number, centre in enumerate(centres)
    ]
    scan = open_raw(save(tmp_path / "a.h5", [line for lines in zip(*slices, strict=True) for line in lines]))
    np.testing.assert_allclose(images_of(scan, z=1), 3 * IMAGES, atol=1e-5)
    left_back_up = centres[2] + 2 * (6 - 4) * axes[0] + 3 * (0 - 3) * axes[1]
    np.testing.assert_allclose(scan.grid.affine[:3] @ [6, 0, 1, 1], left_back_up * [-1, -1, 1], atol=1e-4)
    assert not scan.warnings

    change(slices[1], position=centres[1] + 3 * axes[2])
    assert "not evenly spaced" in open_raw(save(tmp_path / "b.h5", [*slices[0], *slices[1], *slices[2]])).warnings[0]


def test_partial_fourier_a_partial_echo_and_discarded_samples(tmp_path):
    whole, cut = readouts(IMAGES), []
    for line, full in enumerate(whole[2:]):
        data = np.pad(full.data[:, 5:], ((0, 0), (2, 1)), constant_values=99)
        cut.append(readout(data, kspace_encode_step_1=line, center_sample=5, discard_pre=2, discard_post=1))
    for line, full in enumerate(whole):
        full.data[:, : 16 if line < 2 else 5] = 0
    found = images_of(open_raw(save(tmp_path / "cut.h5", cut, header(centre=1))))
    np.testing.assert_allclose(found, images_of(open_raw(save(tmp_path / "whole.h5", whole))), atol=1e-5)


def test_averages_are_shots_and_navigators_are_passed_over(tmp_path):
    lines = [readout(IMAGES[:, 0], flag) for flag in ("PHASECORR_DATA", "NAVIGATION_DATA", "DUMMYSCAN_DATA")]
    for scale, (volume, average) in enumerate([(2, 0), (1, 0), (1, 1)], 1):
        lines += readouts(scale * IMAGES, user=[0, 0, volume, 0, 0, 0, 0, 0], average=average)
    scan = open_raw(save(tmp_path / "a.h5", lines), "user_2", 2)
    assert scan.volumes.tolist() == [0, 0, 1]
    for shot, scale in enumerate((2, 3, 1)):
        np.testing.assert_allclose(images_of(scan, shot=shot), scale * IMAGES, atol=1e-5)


def test_the_flags_are_the_librarys():
    for name, bit in FLAG_BITS.items():
        assert bit == getattr(ismrmrd, f"ACQ_IS_{name}")


def test_importing_the_writer_does_not_turn_on_hidden_warnings():
    code = "import warnings, distrecon.io.ismrmrd.writer; warnings.warn('hidden', ResourceWarning)"
    assert not subprocess.run([sys.executable, "-c", code], check=True, capture_output=True).stderr


def test_segments_get_a_warning(tmp_path):
    lines = readouts(IMAGES)
    change(lines[::2], segment=1)
    assert "segments" in open_raw(save(tmp_path / "a.h5", lines)).warnings[0]


def test_noise_is_scaled_to_the_images_bandwidth_and_taken_from_the_band_that_they_keep(tmp_path):
    mixing = np.array([[1, 0, 0], [0.5j, 2, 0], [0, 0.3, 1]])
    filtered = np.fft.ifft(mixing @ random_complex(30, 3, 512) * (np.abs(np.fft.fftfreq(512)) < 0.3), norm="ortho")
    noise = [readout(data, "NOISE_MEASUREMENT", sample_time_us=5) for data in filtered]
    scan = open_raw(save(tmp_path / "a.h5", noise + readouts(IMAGES, sample_time_us=2)))
    with scan.file.open() as file:
        covariance = file.covariance(scan.noise, scan.sample_time_us)
    np.testing.assert_allclose(covariance / (2 * 5 / 2), mixing @ mixing.conj().T, atol=0.12)


def test_the_writers_file_reads_back_here_and_in_the_ismrmrd_library(tmp_path):
    grid = Grid((8, 6, 2), np.array([[0, -3, 0, 9], [2, 0, 0, -7], [0, 0, 4, 5], [0, 0, 0, 1.0]]))
    samples = np.stack([line.data for line in readouts(IMAGES)])
    write_raw(tmp_path / "a.h5", grid, 1, samples[:2], [Shot(z, 0, np.arange(6), samples) for z in range(2)])
    scan = open_raw(tmp_path / "a.h5")
    assert scan.grid.same_as(grid) and len(scan.noise) == 2
    np.testing.assert_allclose(images_of(scan, z=1), IMAGES, atol=1e-5)
    with ismrmrd.Dataset(str(tmp_path / "a.h5"), mode="r") as file:
        assert ismrmrd.xsd.CreateFromDocument(file.read_xml_header()).encoding[0].reconSpace.matrixSize.x == 8
        np.testing.assert_array_equal(file.read_acquisition(5).data, samples[3])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_header_may_have_a_byte_order_mark_and_windows_line_ends(encoding):
    text = (header() + "\n").replace("\n", "\r\n").encode(encoding)
    assert parse_header("a", text)[0] == parse_header("a", header().encode())[0]


@pytest.mark.parametrize(
    "old, new, message",
    [
        *(("cartesian", name, f"trajectory is '{name}'") for name in ("radial", "spiral", "goldenangle")),
        ("<z>1</z>", "<z>4</z>", "3-D"),
        ("<trajectory>", "<parallelImaging><multiband><multiband_factor>2</multiband_factor></multiband>"
         "</parallelImaging><trajectory>", "multiband"),
        ("<x>16</x><y>6", "<x>50000</x><y>6", "over the limit"),
        ("<x>16</x><y>6", "<x>12</x><y>6", "do not fit the header's 12 samples"),
        ("<x>16</x><y>6", "<x>NaN</x><y>6", "matrixSize/x is missing, or is 'NaN'"),
        ("<center>3", "<center>1", "outside the header's 6 lines"),
        ("</encoding>", "", "XML header is damaged"),
    ],
)  # fmt: skip
def test_headers_that_are_refused(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        open_raw(save(tmp_path / "a.h5", readouts(IMAGES), header().replace(old, new)))


@pytest.mark.parametrize(
    "more, message",
    [
        (lambda: [readout(np.ones((3, 12)), "REVERSE", average=1)], "EPI readouts of 12 to 16 samples"),
        (lambda: readouts(IMAGES), "there twice"),
        (lambda: readouts(IMAGES, set=1), "set counter varies too"),
        (lambda: readouts(IMAGES, contrast=2), "skips some values"),
        (lambda: readouts(IMAGES, kspace_encode_step_2=1), "3-D"),
        (lambda: readouts(IMAGES, encoding_space_ref=1), "first encoding"),
        (lambda: readouts(IMAGES[:2], average=1), "number of coils changes"),
        (lambda: readouts(IMAGES * np.nan, average=1), "NaN"),
        (lambda: readouts(IMAGES, average=1, discard_pre=16), "acquisition 6 does not hold"),
        (lambda: readouts(IMAGES, slice=1, contrast=1), "cut short"),
        (lambda: readouts(IMAGES, slice=1, read_dir=(1, 0, 0)), "geometry is damaged"),
    ],
)
def test_acquisitions_that_are_refused(tmp_path, more, message):
    with pytest.raises(InputError, match=message):
        open_raw(save(tmp_path / "a.h5", readouts(IMAGES) + more()))


def test_the_counter_is_the_headers_or_the_only_one_that_fits(tmp_path):
    path = save(tmp_path / "a.h5", readouts(IMAGES) + readouts(IMAGES, repetition=1))
    assert open_raw(path, n_volumes=2).volumes.tolist() == [0, 1]
    with pytest.raises(InputError, match="Set --counter repetition"):
        open_raw(path, "set", n_volumes=2)

    lines = [line for i in range(4) for line in readouts(IMAGES, repetition=i // 2, average=i % 2)]
    with pytest.raises(InputError, match="Set --counter"):
        open_raw(save(tmp_path / "b.h5", lines), n_volumes=2)
    named = "<sequenceParameters><diffusionDimension>average</diffusionDimension></sequenceParameters></ismrmrdH"
    assert (
        open_raw(save(tmp_path / "c.h5", lines, header().replace("</ismrmrdH", named)), n_volumes=2).counter
        == "average"
    )


def test_files_that_are_refused(tmp_path):
    good = save(tmp_path / "good.h5", readouts(IMAGES)).read_bytes()
    for content, message in [(b"", "empty"), (b"text", "not an ISMRMRD file"), (good[: len(good) // 2], "truncated")]:
        (tmp_path / "bad.h5").write_bytes(content)
        with pytest.raises(InputError, match=message):
            open_raw(tmp_path / "bad.h5")
    h5py.File(tmp_path / "other.h5", "w").close()
    save(tmp_path / "noise.h5", [readout(IMAGES[:, 0], "NOISE_MEASUREMENT")])
    for name, message in [("other", "no group 'dataset'"), ("noise", "no lines of an image"), ("none", "No such")]:
        with pytest.raises(InputError, match=message):
            open_raw(tmp_path / f"{name}.h5")


def test_a_file_that_changes_after_its_survey_is_refused(tmp_path):
    scan = open_raw(save(tmp_path / "a.h5", readouts(IMAGES)))
    save(tmp_path / "a.h5", readouts(IMAGES, average=1))
    with pytest.raises(InputError, match="changed"):
        images_of(scan)
    assert open_raw(tmp_path / "a.h5").file.checksum != scan.file.checksum


def test_a_reader_outlives_one_that_was_opened_before_it(tmp_path):
    """In another process, since the failure is a segmentation fault."""
    code = """if True:
        import contextlib, pathlib, sys, h5py
        from distrecon.io.ismrmrd.scan import open_raw
        scan, first = open_raw(pathlib.Path(sys.argv[1])), contextlib.ExitStack()
        first.enter_context(h5py.File(sys.argv[1]))["dataset/data"][0]
        earlier = first.enter_context(scan.file.open())
        expected = earlier.images(scan.rows[0, 0])
        with scan.file.open() as later:
            first.close()
            reused = [bytearray(b"\\xff" * size) for size in range(16, 3000, 8) for _ in range(20)]
            assert (later.images(scan.rows[0, 0]) == expected).all()
    """
    subprocess.run([sys.executable, "-c", code, save(tmp_path / "a.h5", readouts(IMAGES))], check=True)


def test_the_scan_of_a_folder_is_the_one_with_a_table(tmp_path):
    for name in ("body.h5", "dwi.mrd"):
        (tmp_path / name).touch()
    with pytest.raises(InputError, match="2 scans"):
        find_raw(tmp_path)
    (tmp_path / "dwi.bval").touch()
    assert find_raw(tmp_path) == tmp_path / "dwi.mrd"
    assert find_raw(tmp_path / "dwi.nii") is None


def test_names_in_the_header_need_not_be_sound_xml():
    named = header().replace("<encoding>", "<subjectInformation>M\xfcller\x01</subjectInformation><encoding>")
    assert parse_header("a", named.encode("latin-1") + bytes(3))[0] == parse_header("a", header().encode())[0]


@pytest.mark.parametrize(
    "text, message",
    [
        (header().replace("<x>16</x>", "<x>15.5</x>"), "whole number"),
        (header().replace("?>", '?><!DOCTYPE a [<!ENTITY b "c">]>'), "declares entities"),
        (header() + " " * 2**22, "over the limit of 4 MiB"),
        (header(lines=4096, centre=3), "claims 65,536 points of k-space, and it holds only 96"),
    ],
    ids=["fraction", "entities", "size", "claim"],
)
def test_headers_that_ask_too_much(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        open_raw(save(tmp_path / "a.h5", readouts(IMAGES), text))


def test_a_scan_that_lacks_its_last_slices_gets_a_warning(tmp_path):
    limits = "<slice><minimum>0</minimum><maximum>2</maximum></slice></encodingLimits>"
    scan = open_raw(save(tmp_path / "a.h5", readouts(IMAGES), header().replace("</encodingLimits>", limits)))
    assert scan.warnings == ["the header speaks of 3 slices, and the file holds 1"]


def test_the_checksum_is_that_which_stores_already_hold(tmp_path):
    lines = [readout(np.full((2, 16), line + 1j), kspace_encode_step_1=line) for line in range(6)]
    assert open_raw(save(tmp_path / "a.h5", lines)).file.checksum == "d6cc3709"


def test_the_ismrmrd_tools_accept_the_writers_file(tmp_path):
    samples, path = np.stack([line.data for line in readouts(IMAGES)]), tmp_path / "a.h5"
    write_raw(path, Grid((8, 6, 1), np.diag([2, 3, 4, 1.0])), 1, samples[:2], [Shot(0, 0, np.arange(6), samples)])
    with ismrmrd.Dataset(str(path), mode="r") as file:
        line = file.read_acquisition(3)
    assert list(line.channel_mask) == [0b111] + [0] * 15
    np.testing.assert_allclose(np.cross(line.read_dir, line.phase_dir), line.slice_dir)
    if not shutil.which("ismrmrd_recon_cartesian_2d"):
        pytest.skip("needs Debian's ismrmrd-tools")
    subprocess.run(["ismrmrd_recon_cartesian_2d", path], check=True, capture_output=True)
    with h5py.File(path) as file:
        theirs = file["dataset/cpp/data"][0, 0, 0].T
    np.testing.assert_allclose(theirs, np.linalg.norm(IMAGES, axis=0) * np.sqrt(16 * 6), rtol=1e-4)

"""DICOM, NIfTI, OME and ImageJ files keep their values, their look and their geometry."""

import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
import torch
from PIL import Image
from pydicom.data import get_testdata_file

from torchsplit.imaging import find_images, read_image, read_pages, write_image

RAMP = np.linspace(100, 2400, 12 * 16).reshape(12, 16).astype("u2")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def dicom(pixels=RAMP, name="a.dcm", photometric="MONOCHROME2", bits=16, **tags):
    file = pydicom.Dataset()
    file.file_meta = pydicom.dataset.FileMetaDataset()
    file.SOPClassUID = pydicom.uid.SecondaryCaptureImageStorage
    file.set_pixel_data(pixels, photometric, bits)
    file.update(tags)
    file.save_as(name, enforce_file_format=True)
    return file


def copy(source, target, zoom=1):
    """A copy with other values, which tell it from its source."""
    pages = read_pages(source)
    write_image(target, [p.with_planes(torch.kron(p.planes / 2, torch.ones(1, zoom, zoom))) for p in pages])


def item(**tags):
    dataset = pydicom.Dataset()
    dataset.update(tags)
    return [dataset]


def test_a_radiograph_keeps_its_look_and_where_possible_its_values():
    dicom(photometric="MONOCHROME1")
    picture = read_image("a.dcm")
    write_image("a.tif", picture)
    with tifffile.TiffFile("a.tif") as file:
        assert file.pages[0].photometric == tifffile.PHOTOMETRIC.MINISWHITE
        np.testing.assert_allclose(file.asarray(), RAMP, rtol=1e-6)
    torch.testing.assert_close(read_image("a.tif").pixels, picture.pixels)
    with pytest.warns(UserWarning, match="become uint16"):
        write_image("a.png", picture)
    np.testing.assert_allclose(np.array(Image.open("a.png")) / 65535, 1 - RAMP / picture.white, atol=1e-4)
    with pytest.warns(UserWarning, match="MONOCHROME1"):
        write_image("a.npy", picture)


@pytest.mark.parametrize("slope", [1, 4])
def test_hounsfield_units_keep_their_range_in_png(slope):
    dicom(RescaleIntercept=-1024, RescaleSlope=slope)
    with pytest.warns(UserWarning, match=f"with 0 for {100 * slope - 1024} and 65535 for"):
        write_image("a.png", read_image("a.dcm"))
    assert np.corrcoef(np.array(Image.open("a.png")).ravel(), RAMP.ravel())[0, 1] > 1 - 1e-8


@pytest.mark.parametrize(
    "tags",
    [
        *[
            {f"{name}Spacing": [0.5, 0.25]}
            for name in ("Pixel", "ImagerPixel", "NominalScannedPixel", "ImagePlanePixel")
        ],
        {"PixelSpacing": [0, 0], "ImagerPixelSpacing": [0.5, 0.25]},
        {"PixelSpacing": [0.5, 0.25], "ImagerPixelSpacing": [0.6, 0.3]},
        {"SharedFunctionalGroupsSequence": item(PixelMeasuresSequence=item(PixelSpacing=[0.5, 0.25]))},
        {
            "SequenceOfUltrasoundRegions": item(
                PhysicalUnitsXDirection=3, PhysicalUnitsYDirection=3, PhysicalDeltaX=0.025, PhysicalDeltaY=0.05
            )
        },
    ],
)
def test_every_pixel_size_reaches_nifti_and_tiff(tags):
    dicom(**tags)
    copy("a.dcm", "a.nii")
    copy("a.dcm", "a.tif")
    assert nibabel.load("a.nii").header.get_zooms()[:2] == (0.5, 0.25)
    assert tifffile.TiffFile("a.tif").pages[0].get_resolution(tifffile.RESUNIT.MILLIMETER) == pytest.approx((4, 2))


@pytest.mark.parametrize("zoom", [1, 2])
def test_nifti_puts_each_voxel_where_dicom_had_it(zoom):
    across, down, origin, step = np.array([0, 0.6, 0.8]), np.array([1, 0, 0]), np.array([5, -7, 9]), [0, -2.4, 1.8]
    frames = [
        item(PlanePositionSequence=item(ImagePositionPatient=list(origin + n * np.array(step))))[0] for n in (0, 1)
    ]
    tags = {"PixelSpacing": [0.5, 0.25], "ImageOrientationPatient": [*across, *down.astype(float)]}
    dicom(np.stack([RAMP, RAMP]), PerFrameFunctionalGroupsSequence=frames, **tags)
    copy("a.dcm", "a.nii", zoom)
    row, column = (zoom * (np.array([3, 8]) + 0.5) - 0.5).tolist()
    expected = (origin + 3 * 0.5 * down + 8 * 0.25 * across + step) * [-1, -1, 1]
    np.testing.assert_allclose((nibabel.load("a.nii").affine @ [row, column, 1, 1])[:3], expected, atol=1e-5)


def test_a_volume_keeps_its_spacing_between_nifti_and_tiff():
    nibabel.save(nibabel.Nifti1Image(np.ones((6, 7, 5, 2), "f4"), np.diag([0.5, 0.25, 3, 1])), "a.nii")
    copy("a.nii", "b.tif")
    copy("b.tif", "c.nii")
    assert nibabel.load("c.nii").shape == (6, 7, 5, 2)
    assert nibabel.load("c.nii").header.get_zooms()[:3] == pytest.approx((0.5, 0.25, 3))


@pytest.mark.parametrize("kind", ["u2", "i2", "rgb"])
@pytest.mark.parametrize("syntax", ["JPEGLSLossless", "JPEGLosslessSV1"])
def test_lossless_jpeg_is_exact(syntax, kind):
    pixels = np.stack([RAMP, RAMP[::-1]]).astype("i2") - 2000 * (kind == "i2")
    if kind == "rgb":
        pixels = np.stack([pixels, pixels // 3, pixels // 11], 3).astype("u1")
        file, stored, bits = dicom(pixels, photometric="RGB", bits=8), pixels, 8
    else:
        file, stored, bits = dicom(pixels.astype(kind), bits=12), pixels.astype("u2") & 4095, 12
    spaces = {"colorspace": "RGB", "outcolorspace": "RGB"} if kind == "rgb" else {}
    streams = [
        imagecodecs.jpegls_encode(frame)
        if "LSL" in syntax
        else imagecodecs.jpeg8_encode(frame, lossless=True, bitspersample=bits, **spaces)
        for frame in stored
    ]
    file.PixelData = pydicom.encaps.encapsulate([bytes(stream) for stream in streams])
    file["PixelData"].is_undefined_length, file.file_meta.TransferSyntaxUID = True, getattr(pydicom.uid, syntax)
    file.save_as("a.dcm")
    np.testing.assert_array_equal(np.squeeze([page.source.samples for page in read_pages("a.dcm")]), pixels)


def test_another_programs_jpeg_ls_equals_its_plain_twin():
    plain, packed = (get_testdata_file(f"MR_small{end}.dcm", download=False) for end in ("", "_jpeg_ls_lossless"))
    assert torch.equal(read_image(plain).planes, read_image(packed).planes)


def test_jpeg_2000_that_pillow_refuses_is_read():
    path = get_testdata_file("GDCMJ2K_TextGBR.dcm", download=False)
    stream = next(pydicom.encaps.generate_frames(pydicom.dcmread(path).PixelData))
    np.testing.assert_array_equal(read_image(path).source.samples, imagecodecs.jpeg2k_decode(stream))


def test_an_export_is_read_without_preambles_and_its_indexes_are_passed_over(tmp_path):
    file = dicom()
    whole = (tmp_path / "a.dcm").read_bytes()
    for name, data in {"IM1": whole[132:], "b.dcm": whole[128:], "MR.1.2.x": whole, "cut": whole[:-400]}.items():
        (tmp_path / name).write_bytes(data)
    bare = pydicom.Dataset(file)
    bare.preamble, bare.file_meta = None, pydicom.dataset.FileMetaDataset()
    bare.save_as("old.dcm", implicit_vr=True, little_endian=True)
    index = pydicom.dcmread("a.dcm")
    del index[0x00280000:]
    for name in ("DIRFILE", "report.dcm"):
        index.save_as(name)
    found = [path.name for path in find_images(tmp_path)]
    assert found == ["IM1", "MR.1.2.x", "a.dcm", "b.dcm", "cut", "old.dcm"]
    assert all((read_image(name).source.samples[..., 0] == RAMP).all() for name in found if name != "cut")
    with pytest.raises(ValueError, match="cut: "):
        read_image("cut")


@pytest.mark.parametrize("companion", [False, True])
def test_one_file_of_an_ome_set_stands_alone(tmp_path, companion):
    head = '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{}">'
    places = [(c, z) for c in (0, 1) for z in (0, 1, 2)]
    body = (
        '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint16" SizeX="16" SizeY="12" '
        'SizeC="2" SizeZ="3" SizeT="1" PhysicalSizeX="0.1" PhysicalSizeY="0.1" PhysicalSizeZ="0.4">'
        '<Channel ID="Channel:0:0" Name="DAPI"/><Channel ID="Channel:0:1" Name="GFP"/>'
        + "".join(
            f'<TiffData FirstC="{c}" FirstZ="{z}" IFD="{z}">'
            f'<UUID FileName="c{c}.ome.tif">urn:uuid:{c}</UUID></TiffData>'
            for c, z in places
        )
        + "".join(f'<Plane TheC="{c}" TheZ="{z}" TheT="0" ExposureTime="{c + 1}"/>' for c, z in places)
        + "</Pixels></Image></OME>"
    )
    (tmp_path / "set.companion.ome").write_text(head.format(9) + body)
    for c in (0, 1):
        text = '<BinaryOnly MetadataFile="set.companion.ome" UUID="urn:uuid:9"/></OME>' if companion else body
        stack = np.stack([RAMP // 2 * 2 + 2 * (z + c) for z in range(3)])
        tifffile.imwrite(f"c{c}.ome.tif", stack, photometric=1, description=head.format(c) + text, metadata=None)
    copy("c1.ome.tif", "out.ome.tif")
    with tifffile.TiffFile("out.ome.tif") as file:
        xml = file.ome_metadata
        assert file.series[0].axes == "ZYX" and (file.asarray() == stack // 2).all()
    assert "GFP" in xml and xml.count('ExposureTime="2"') == 3 and not any(s in xml for s in ("DAPI", "File", "UUID"))
    assert read_image("out.ome.tif").source.spacing[:3] == pytest.approx((4e-4, 1e-4, 1e-4))


@pytest.mark.parametrize("byteorder", "<>")
def test_imagej_keeps_colours_ranges_and_labels_and_its_pages_together(byteorder):
    luts = [np.outer(colour, np.arange(256)).astype("u1") for colour in ((1, 0, 1), (0, 1, 1))]
    extras = {"LUTs": luts, "Ranges": (0.0, 900.0, 5.0, 800.0), "Labels": list("abcdef"), "Info": "µ"}
    metadata = {"axes": "ZCYX", "mode": "composite", **extras}
    tifffile.imwrite("a.tif", np.tile(RAMP, (3, 2, 1, 1)), imagej=True, metadata=metadata, byteorder=byteorder)
    copy("a.tif", "b.tif")
    with tifffile.TiffFile("b.tif") as file:
        np.testing.assert_equal(
            {name: file.imagej_metadata[name] for name in metadata if name != "axes"}, extras | {"mode": "composite"}
        )
        assert file.series[0].axes == "ZCYX" and set(np.diff([p.dataoffsets[0] for p in file.pages])) == {RAMP.nbytes}
    assert [page.source.volume for page in read_pages("b.tif")] == [0, 1] * 3


@pytest.mark.parametrize("imagej", [False, True])
def test_a_stack_with_a_colour_table_keeps_its_values_and_its_table(imagej):
    table = 257 * np.clip(3 * np.arange(256) - [[0], [255], [510]], 0, 255).astype("u2")
    stack = np.tile(RAMP // 20 * 2, (5, 1, 1)).astype("u1")
    tifffile.imwrite("a.tif", stack, imagej=imagej, photometric="palette", colormap=table)
    copy("a.tif", "b.tif")
    with tifffile.TiffFile("b.tif") as file:
        assert (file.asarray() == stack // 2).all() and (file.pages[0].colormap == table).all()


def test_an_inverting_table_of_imagej_leaves_the_values_alone():
    text = "ImageJ=1.54f\nimages=2\nslices=2\n"
    tifffile.imwrite("a.tif", np.stack([RAMP // 2 * 2] * 2), photometric="miniswhite", description=text, metadata=None)
    copy("a.tif", "b.tif")
    with tifffile.TiffFile("b.tif") as file:
        assert (file.asarray() == RAMP // 2).all() and file.pages[0].photometric == tifffile.PHOTOMETRIC.MINISWHITE
    with pytest.warns(UserWarning, match="inverted"):
        write_image("b.png", read_image("b.tif"))
    assert (np.array(Image.open("b.png")) == 65535 - RAMP // 2).all()


def test_ome_series_keep_their_own_sizes_and_lose_only_the_thumbnail():
    with tifffile.TiffWriter("a.ome.tif") as file:
        file.write(np.tile(RAMP, (3, 2, 1, 1)), metadata={"axes": "ZCYX", "PhysicalSizeX": 0.2})
        file.write(RAMP[:8, :8])
        file.write(RAMP[:4, :4], subfiletype=1)
    copy("a.ome.tif", "b.ome.tif", 2)
    with tifffile.TiffFile("b.ome.tif") as file:
        assert [series.shape for series in file.series] == [(3, 2, 24, 32), (16, 16)]
        assert 'PhysicalSizeX="0.1"' in file.ome_metadata and 'SizeX="16"' in file.ome_metadata


def test_soft_tissue_keeps_its_range_in_png():
    dicom((RAMP // 20).astype("i2") - 45)
    with pytest.warns(UserWarning, match="with 0 for -40"):
        write_image("a.png", read_image("a.dcm"))


def test_a_dose_is_in_gray_and_a_range_of_padding_is_missing():
    file = dicom(DoseGridScaling=0.002, PixelAspectRatio=[2, 1])
    file.add_new("PixelPaddingValue", "US", 100)
    file.add_new("PixelPaddingRangeLimit", "US", 200)
    file.save_as("a.dcm")
    page = read_image("a.dcm").source
    assert page.samples.max() == pytest.approx(4.8) and (page.missing()[..., 0] == (RAMP <= 200)).all()
    assert page.spacing[1:3] == (2, 1)


def test_a_slice_without_a_pixel_size_keeps_its_place():
    dicom(SliceThickness=5, ImageOrientationPatient=[0, 1, 0, 0, 0, -1], ImagePositionPatient=[1, 2, 3])
    with pytest.warns(UserWarning, match="becomes 1 mm"):
        write_image("a.nii", read_image("a.dcm"))
    np.testing.assert_allclose(nibabel.load("a.nii").affine[:3], [[0, 0, 5, -1], [0, -1, 0, -2], [-1, 0, 0, 3]])


def test_imagej_keeps_its_calibrated_values_and_its_origin():
    metadata = {"cf": 0, "c0": -32768, "c1": 2, "xorigin": 10, "yorigin": -2.5}
    tifffile.imwrite("a.tif", RAMP, imagej=True, metadata=metadata)
    write_image("a.nii", read_image("a.tif"))
    assert (nibabel.load("a.nii").get_fdata()[..., 0] == 2.0 * RAMP - 32768).all()
    with pytest.warns(UserWarning, match="calibration"):
        write_image("a.png", read_image("a.tif"))
    copy("a.tif", "b.tif", 2)
    with tifffile.TiffFile("b.tif") as file:
        assert file.imagej_metadata.items() >= (metadata | {"xorigin": 20, "yorigin": -5}).items()


def test_a_plane_with_a_rough_table_is_told_from_a_picture_with_a_palette():
    rng, values = np.random.default_rng(0), (RAMP // 10).astype("u1")
    tifffile.imwrite("a.tif", values, imagej=True, colormap=rng.integers(0, 65536, (3, 256), "u2"))
    assert (read_image("a.tif").source.samples[..., 0] == values).all()
    order = rng.permutation(256)
    table = np.tile(257 * order, (3, 1)).astype("u2")
    tifffile.imwrite("b.tif", order.argsort().astype("u1")[values], imagej=True, colormap=table)
    assert (read_image("b.tif").source.samples == values[..., None]).all()


@pytest.mark.parametrize("name", ["b.tif", "b.nii", "b.npy"])
def test_nan_is_written_where_it_was_read_and_nowhere_else(name):
    values = np.where(RAMP < 500, np.nan, RAMP).astype("f4")
    tifffile.imwrite("a.tif", values)
    (page,) = read_pages("a.tif")
    write_image(name, page)
    np.testing.assert_allclose(read_pages(name)[0].source.samples[..., 0], values, rtol=1e-6)
    with pytest.raises(ValueError, match="NaN"):
        write_image(f"other-{name}", page.with_planes(page.planes.flip(1)))

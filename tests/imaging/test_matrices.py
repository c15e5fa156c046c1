import numpy as np
import pytest
from PIL import Image

from torchsplit.imaging.io.matrices import read_kernel, read_mask

KERNEL = np.array([[0.5, 1, 0], [2, 0.25, 0.25]]) / 4
TEXTS = [
    "0.5,1,0\n2,0.25,0.25",
    "0.5, 1, 0,\r\n\r\n2, .25, 2.5e-1,\r\n,,,\r\n",
    "# made by µscope\n 0.5  1 0\n2\t0.25\t0.25\n",
    "0.5;1;0\n2;0.25;0.25\n",
    "sep=;\n0,5; 1; 0\n2; 0,25; 0,25\n",
    "0,5\t1\t0\n2\t0,25\t0,25\n",
    '"0,5","1","0"\n"2","0,25","0,25"\n',
    "[[0.5, 1, 0],\n [2, 0.25, 0.25]]",
    "[[0.5, 1, 0], [2, 0.25, 0.25]]",
    "[0.5 1 0; 2 0.25 0.25]",
    "[0.5,1,0;2,0.25,0.25]",
]


@pytest.mark.parametrize("text", TEXTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_text_kernels(tmp_path, text, encoding):
    (tmp_path / "k.txt").write_bytes(text.encode(encoding))
    np.testing.assert_allclose(read_kernel(tmp_path / "k.txt"), KERNEL)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no numbers"),
        ("1 2\n3", "line 2 has 1 numbers"),
        ("a,b\n1,2", "line 1: 'a' is not a number"),
        ("1,,2", "empty"),
        (",1,2\n,3,4\n5,6,7", "empty"),
        ("1\t\t2\n3\t\t4", "empty"),
        ("#DIV/0!,1\n2,3", "not a number"),
        ("1 nan", "not a number"),
        ("1 -1", "positive sum"),
        ("1e999", "infinity"),
        ("0,1,2\n0.1,0.2,0.1\n0.1,0.4,0.1", "line 1 looks like column numbers"),
        ("# blur\n1 2 3 4 5\n1 4 6 4 1", "line 2 looks like column numbers"),
    ],
)
def test_bad_kernels(tmp_path, text, cause):
    (tmp_path / "k.csv").write_text(text)
    with pytest.raises(ValueError, match=f"k.csv: .*{cause}"):
        read_kernel(tmp_path / "k.csv")


def test_a_small_kernel_of_integers_may_count_up(tmp_path):
    (tmp_path / "k.txt").write_text("0 1 2\n1 2 1\n2 1 0")
    np.testing.assert_allclose(read_kernel(tmp_path / "k.txt")[0], [0, 0.1, 0.2])


def test_kernels_as_images_and_arrays(tmp_path):
    Image.fromarray((400 * KERNEL).astype("u1")).convert("RGB").save(tmp_path / "k.png")
    np.save(tmp_path / "k.npy", 7 * KERNEL[None, None])
    for name in ("k.png", "k.npy"):
        np.testing.assert_allclose(read_kernel(tmp_path / name), KERNEL)


def test_masks(tmp_path):
    known = np.array([[True, False, True], [False, True, True]])
    np.save(tmp_path / "bool.npy", known)
    np.savetxt(tmp_path / "text.csv", known, delimiter=";")
    Image.fromarray(known).save(tmp_path / "bits.png")
    Image.fromarray(known.astype("u1")).save(tmp_path / "ones.png")
    Image.fromarray(np.where(known, 250, 6).astype("u1")).save(tmp_path / "rough.png")
    for name, color in (("black.png", 0), ("white.png", 255)):
        Image.fromarray(np.dstack([np.full((2, 3), color), 255 * known]).astype("u1")).save(tmp_path / name)
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(read_mask(path), known, err_msg=path.name)

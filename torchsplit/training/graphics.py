"""Generated pictures of what photographs lack: flat saturated colours, thin lines, text and dithers."""

import random
import string

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor


def draw_graphic(size: int, seed: int) -> Tensor:
    """A random RGB drawing of shape ``(3, size, size)`` in [0, 1]. One in three has smooth edges."""
    chance = random.Random(seed)
    zoom = chance.choice([1, 1, 2])
    side = zoom * size

    def colour() -> tuple[int, ...]:
        kind = chance.random()
        if kind < 0.2:
            return (chance.choice([0, 255, chance.randrange(256)]),) * 3
        return tuple(chance.choice([0, 255]) if kind < 0.6 else chance.randrange(256) for _ in range(3))

    def corners() -> list[int]:
        (left, right), (top, bottom) = (sorted(chance.randrange(-8, side + 8) for _ in range(2)) for _ in range(2))
        return [left, top, right, bottom]

    image = Image.new("RGB", (side, side), colour())
    pen = ImageDraw.Draw(image)
    for _ in range(chance.randrange(3, 16)):
        kind, box = chance.random(), corners()
        if kind < 0.25:
            pen.rectangle(box, colour() if chance.random() < 0.7 else None, colour())
        elif kind < 0.35:
            pen.ellipse(box, colour() if chance.random() < 0.5 else None, colour())
        elif kind < 0.7:
            x, y = box[0], box[1]
            ends = chance.choice([[0, y, side, y], [x, 0, x, side], box, [box[2], y, x, box[3]]])
            pen.line(ends, colour(), chance.choice([1, 1, 1, 2, 3]))
        elif kind < 0.88:
            text = "".join(chance.choices(string.ascii_letters + string.digits, k=12))
            pen.text((box[0], box[1]), text, colour(), ImageFont.load_default(zoom * chance.randrange(8, 24)))
        else:
            shape = (box[2] - box[0] + 1, box[3] - box[1] + 1)
            ramp = Image.linear_gradient("L").rotate(chance.choice([0, 90])).resize(shape)
            image.paste(colour(), (box[0], box[1]), ramp.convert("1") if chance.random() < 0.5 else ramp)
    return torch.from_numpy(np.array(image.reduce(zoom))).permute(2, 0, 1) / 255

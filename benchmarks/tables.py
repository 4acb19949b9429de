"""Writing tables into the docs, and the network that speeds are compared with. It needs only PyTorch."""

import itertools
import re
from pathlib import Path

import torch
from torch import nn

ROOT = Path(__file__).parents[1]


def publish(name, header, rows):
    """Print a table, and put it between the docs' markers of that name."""
    lines = [
        header,
        ["---"] * len(header),
        *([f"{c:.2f}" if isinstance(c, float) else c for c in row] for row in rows),
    ]
    table = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    print(f"\n{name}\n{table}", flush=True)
    marker = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in (ROOT / "docs").rglob("*.md"):
        if marker.search(text := page.read_text()):
            page.write_text(marker.sub(lambda found: f"{found[1]}\n{table}\n\n{found[2]}", text))


def dncnn(channels=1, device="cpu", dtype=torch.float32):
    """DnCNN's shape, with batch normalisation folded away, in its fastest layout."""
    widths = [channels, *[64] * 16, channels]
    layers = [
        m for a, b in itertools.pairwise(widths) for m in (nn.Conv2d(a, b, 3, padding=1), nn.ReLU(True))
    ]
    network = nn.Sequential(*layers[:-1]).to(device, dtype, memory_format=torch.channels_last)
    return lambda x, sigma=None: network(x.contiguous(memory_format=torch.channels_last))

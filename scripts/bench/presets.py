"""What each of x264's presets saves behind jndenc, beside the CPU time that it takes."""

import re
from pathlib import Path
from statistics import fmean

import numpy as np

from jndenc.measure.ffmpeg_metrics import PERCEPTUAL
from jndenc.measure.scores import score
from scripts import common

# A preset's name, then the time and the size for plain ffmpeg and for jndenc.
ROW = re.compile(r"^\| `(\w+)`" + r" \| ([\d.]+)× \| ([−+]?[\d.]+)%" * 2, re.MULTILINE)
COLOURS = {"plain x264": "#666666", "jndenc": "#0072b2"}
# The edges of the plot, in a picture of 640×380.
LEFT = 60
RIGHT = 610
TOP = 20
BOTTOM = 330


def measure(program, title, *options):
    output = common.scratch("out.mp4")
    done = common.run(program, *common.QUIET, "-i", title, "-c:v", "libx264", *options, output)
    return score(title, output, PERCEPTUAL, vmaf_step=5) | {"cpu": done.cpu}


def table(title: Path, presets: str = "superfast,veryfast,faster,fast,medium,slow"):
    """Encode at CRF 23. Sizes at equal quality are all read from the curve of plain `medium`."""
    common.compile_kernels()
    curve = [measure(common.FFMPEG, title, "-crf", crf) for crf in (27, 23, 20)]
    print("| Preset | Plain: time | Size | jndenc: time | Size |")
    for preset in presets.split(","):
        cells = [f"`{preset}`"]
        for program in (common.FFMPEG, common.JNDENC_FFMPEG):
            is_reference = program == common.FFMPEG and preset == "medium"
            point = curve[1] if is_reference else measure(program, title, "-preset", preset)
            saving = fmean(common.saving(curve, point, metric) for metric in PERCEPTUAL)
            cells += [f"{point['cpu'] / curve[1]['cpu']:.2f}×", f"{saving:+.1f}%".replace("-", "−")]
        print(f"| {' | '.join(cells)} |", flush=True)


def chart(page: Path):
    """Print docs/presets.svg, from the PAGE that holds such a table."""
    rows = ROW.findall(page.read_text(encoding="utf-8"))
    values = np.array([[float(cell.replace("−", "-")) for cell in row[1:]] for row in rows])
    times = np.arange(0, values[:, ::2].max() + 0.4, 0.25)
    sizes = np.arange(values[:, 1::2].min() // 10 * 10, values[:, 1::2].max() + 10, 10)

    def place(time, size):
        x = np.interp(time, times[[0, -1]], (LEFT, RIGHT))
        y = np.interp(size, sizes[[0, -1]], (BOTTOM, TOP))
        return round(x), round(y)

    parts = ['<rect width="640" height="380" fill="white"/>']
    for time in times:
        x, _ = place(time, 0)
        parts.append(f'<path d="M{x} {TOP}V{BOTTOM}" stroke="{"#999" if time == 1 else "#eee"}"/>')
        parts.append(f'<text x="{x}" y="{BOTTOM + 16}" text-anchor="middle">{time:g}×</text>')
    for size in sizes:
        _, y = place(0, size)
        parts.append(f'<path d="M{LEFT} {y}H{RIGHT}" stroke="{"#eee" if size else "#999"}"/>')
        parts.append(f'<text x="{LEFT - 6}" y="{y + 4}" text-anchor="end">{size:+g}%</text>')
    for number, (name, colour) in enumerate(COLOURS.items()):
        points = [place(*pair) for pair in values[:, 2 * number : 2 * number + 2]]
        line = " ".join(f"{x},{y}" for x, y in points)
        parts.append(
            f'<g fill="{colour}"><polyline points="{line}" fill="none" stroke="{colour}"/>'
        )
        for (x, y), row in zip(points, rows, strict=True):
            # The two lines cross, so their labels keep to opposite sides.
            above = f'x="{x + 5}" y="{y - 6}" text-anchor="start"'
            below = f'x="{x - 3}" y="{y + 15}" text-anchor="end"'
            parts.append(f'<circle cx="{x}" cy="{y}" r="4"/>')
            parts.append(f"<text {above if number else below}>{row[0]}</text>")
        parts.append(f'<text x="{RIGHT - 90}" y="{TOP + 20 + 18 * number}">● {name}</text></g>')
    title = "Time (across) and size at equal quality (up), against plain x264 medium"
    parts.append(f'<text x="{(LEFT + RIGHT) / 2}" y="370" text-anchor="middle">{title}</text>')
    frame = 'xmlns="http://www.w3.org/2000/svg" viewBox="0 0 640 380" font-family="sans-serif"'
    print(f'<svg {frame} font-size="12">', *parts, "</svg>", sep="\n")


if __name__ == "__main__":
    common.run_script(__doc__, table, chart)

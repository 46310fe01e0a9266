"""Commands drawn from ffmpeg's table of options give the streams, times and tags that it gives."""

import os
import random
import re
import subprocess

import pytest
from support import assert_alike

from jndenc import ffmpeg

# Values for the options of `ffmpeg -h long`, by their place in a command.
GLOBAL = {"copyts": [""], "start_at_zero": [""], "filter_threads": ["1"], "xerror": [""]}
INPUT = {
    "ss": ["0.31", "1"],
    "t": ["0.9"],
    "to": ["1.7"],
    "itsoffset": ["0.2"],
    "itsscale": ["1.5"],
    "stream_loop": ["1"],
    "r": ["50"],
    "display_rotation": ["90"],
    "display_vflip": [""],
    "an": [""],
}
OUTPUT = {
    "ss": ["0.13", "0.4"],
    "t": ["0.5", "0.77"],
    "r": ["15", "30000/1001"],
    "vf": ["scale=64:48", "fps=10", "setpts=PTS/2", "setsar=2", "select=lt(mod(n\\,9)\\,5)"],
    "af": ["volume=2", "adelay=100"],
    "aspect": ["16:9"],
    "pix_fmt": ["yuv444p", "yuv420p10le", "nv12", "gray"],
    "fps_mode": ["cfr", "vfr", "passthrough"],
    "enc_time_base": ["1/200"],
    "force_key_frames": ["0.2", "expr:eq(n,3)"],
    "metadata": ["title=A b"],
    "map_metadata": ["-1"],
    "map_chapters": ["-1"],
    "disposition": ["0"],
    "vcodec": ["libx264", "libx265"],
    "acodec": ["aac", "mp3"],
    "muxdelay": ["0"],
    "bitexact": [""],
    "an": [""],
}


def drawn(rng, values, most):
    table = re.findall(r"^-(\w+)", ffmpeg.help_text("long"), re.MULTILINE)
    assert values.keys() <= set(table)
    names = rng.sample(sorted(values), rng.randint(0, most))
    return [word for name in names for word in (f"-{name}", rng.choice(values[name])) if word]


@pytest.mark.parametrize("seed", range(int(os.environ.get("JNDENC_TEST_COMMANDS", 16))))
def test_a_drawn_command(both, seed):
    rng = random.Random(seed)
    while True:
        source, name = (
            rng.choice(["in.mkv", "late.ts", "rotated.mp4"]),
            f"out.{rng.choice(['mp4', 'mkv', 'mov', 'ts'])}",
        )
        words = ["-y", *drawn(rng, GLOBAL, 1), *drawn(rng, INPUT, 2), "-i", source, "-sn"]
        words += ["-c:v", "libx264", "-preset", "veryfast", *drawn(rng, OUTPUT, 4), name]
        # Some mixtures are refused, and some leave no frame.
        done = ffmpeg.run([*words[:-1], "-f", "null", "-"])
        if (
            not done.returncode
            and "is empty" not in done.stderr
            and "video:0KiB" not in done.stderr
        ):
            break
    command = subprocess.list2cmdline(words).replace("\\", "\\\\")
    print(command)
    assert both(command).frames
    assert_alike(name, f"../plain/{name}")

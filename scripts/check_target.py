"""Check where `--target jnd` lands on another program's scale.

    python scripts/check_target.py CLIP... --scorer COMMAND
    python scripts/check_target.py PHOTO... --scorer COMMAND

COMMAND is run with a source and its encodes, and prints their JODs as a JSON list. Photos are also
saved by the MGM prediction, and by libjpeg at one `--quality`. A smaller deviation means a more
even landing.
"""

import argparse
import json
import shlex
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

import jndenc
from jndenc.metrics.ssimulacra import ssimulacra2
from jndenc.photo.photos import is_still


def jods(scorer, *paths):
    return json.loads(subprocess.check_output([*shlex.split(scorer), *paths]).splitlines()[-1])


def check_clips(clips, scorer, folder):
    for clip in clips:
        encoded = folder / f"{clip.stem}.mkv"
        shots = jndenc.encode(clip, encoded, jndenc.Encoder(target="jnd")).shots
        found = ", ".join(f"CRF {s.crf:.1f}: {s.score:.2f}, spot {s.worst_jnd:.1f}" for s in shots)
        print(f"{clip.stem:28}{jods(scorer, clip, encoded)[0]:5.2f} JOD; {found}", flush=True)


def check_photos(photos, scorer, folder, quality):
    ways = {"jnd": jndenc.Jpeg(target="jnd"), "MGM": jndenc.Jpeg(), f"quality {quality}": None}
    found = []
    for photo in photos:
        # The scorer may read no profile, and JPEG not as Pillow does.
        source, decoded, rows = folder / "source.png", [], []
        original = np.asarray(Image.open(photo).convert("RGB"))
        Image.fromarray(original).save(source)
        for number, settings in enumerate(ways.values()):
            if settings:
                jndenc.compress_photo(source, folder / "a.jpg", settings, overwrite=True)
            else:
                Image.fromarray(original).save(folder / "a.jpg", quality=quality, optimize=True)
            image = Image.open(folder / "a.jpg").convert("RGB")
            decoded.append(folder / f"{number}.png")
            image.save(decoded[-1])
            bits = 8 * (folder / "a.jpg").stat().st_size / image.width / image.height
            rows.append([bits, ssimulacra2(original, np.asarray(image))])
        found.append(np.c_[rows, jods(scorer, source, *decoded)])
    for name, columns in zip(ways, np.transpose(found, (1, 2, 0)), strict=True):
        print(name)
        for title, values in zip(("bits a pixel", "SSIMULACRA 2", "JOD"), columns, strict=True):
            spread = f"{values.min():.2f} to {values.max():.2f}"
            print(f"  {title:14}{values.mean():6.2f} ± {values.std():.2f}, {spread}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--scorer", required=True)
    parser.add_argument("--quality", type=int, default=49)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        if is_still(options.files[0]):
            check_photos(options.files, options.scorer, Path(name), options.quality)
        else:
            check_clips(options.files, options.scorer, Path(name))

"""Check where `--target jnd` lands on another program's scale. SCORER is a command for JODs."""

from pathlib import Path

import numpy as np

import jndenc
from jndenc.metrics.ssimulacra import ssimulacra2
from scripts import common


def clips(scorer: str, files: list[Path]):
    """Each clip's JOD, and what its shots report."""
    output = common.scratch("out.mkv")
    for clip in files:
        shots = jndenc.encode(clip, output, jndenc.Encoder(target="jnd"), overwrite=True).shots
        found = ", ".join(f"CRF {s.crf:.1f}: {s.score:.2f}, spot {s.worst_jnd:.1f}" for s in shots)
        (jod,) = common.external_scores(scorer, clip, [output])
        print(f"{clip.stem:28}{jod:5.2f} JOD; {found}", flush=True)


def photo_row(scorer, photo, settings, quality):
    """`settings` of None stand for libjpeg at this `quality`."""
    # The scorer gets only pixels. It may read no profile, and JPEG not as Pillow does.
    original = common.load_photo(photo)
    source = common.saved(original, "source.png")
    output = common.scratch("out.jpg")
    if settings:
        jndenc.compress_photo(source, output, settings, overwrite=True)
    else:
        output.write_bytes(common.libjpeg(original, quality))
    decoded = common.load_photo(output)
    (jod,) = common.external_scores(scorer, source, [common.saved(decoded, "decoded.png")])
    return 8 * output.stat().st_size / original[..., 0].size, ssimulacra2(original, decoded), jod


def photos(scorer: str, files: list[Path], quality: int = 49):
    """Against the MGM prediction, and libjpeg at one --quality. A small deviation is even."""
    ways = {"jnd": jndenc.Jpeg(target="jnd"), "MGM": jndenc.Jpeg(), f"quality {quality}": None}
    print("Bits a pixel, SSIMULACRA 2 and JOD")
    for name, settings in ways.items():
        columns = np.transpose([photo_row(scorer, photo, settings, quality) for photo in files])
        common.print_row(name, [f"{values.mean():6.2f} ± {values.std():.2f}" for values in columns])


if __name__ == "__main__":
    common.run_script(__doc__, clips, photos)

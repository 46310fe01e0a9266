"""Print ColorVideoVDP's JOD for each encode, as a JSON list: the scorer that other scripts run.

    python -m scripts.bench.colorvideovdp SOURCE ENCODE...

It needs `pip install cvvdp av` and nothing of jndenc, so it may have an environment of its own. The
display is a 24-inch 1080p monitor. Videos are held in memory and scored slowly, so give crops.
"""

import argparse
import json

import av
import numpy as np


def read(path):
    """All frames as RGB, and their rate. One matrix serves all, since an encode may lose tags."""
    with av.open(path) as container:
        stream = container.streams.video[0]
        pictures = [
            frame.to_ndarray(format="rgb24", src_colorspace="ITU601")
            for frame in container.decode(stream)
        ]
        return np.array(pictures), float(stream.guessed_rate)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source")
    parser.add_argument("encodes", nargs="+")
    options = parser.parse_args()
    # Imported here, so that --help works without them.
    import pycvvdp
    import torch

    model = pycvvdp.cvvdp(display_name="standard_fhd", device=torch.device("cpu"), quiet=True)
    reference, rate = read(options.source)
    jods = []
    for path in options.encodes:
        jod, _ = model.predict(read(path)[0], reference, "FHWC", rate)
        jods.append(jod.item())
    print(json.dumps(jods))


if __name__ == "__main__":
    main()

"""Read one photo as a panorama, as a stereo pair and in large blocks: `python this.py IN DIR`."""

import sys
from pathlib import Path

import jndenc

photo, folder = sys.argv[1], Path(sys.argv[2])

jndenc.write_map(photo, folder / "panorama.npy", projection="equirect")
jndenc.write_map(photo, folder / "stereo.npy", "zhao2011", stereo="side-by-side")
jndenc.write_map(photo, folder / "blocks.npy", "wei2009:block=auto")

jndenc.compress_photo(photo, folder / "small.jpg")
result = jndenc.score(photo, folder / "small.jpg", report=folder / "score.html")
print(f"{result.satisfied:.0f}% of viewers would see no difference {result.viewed}")

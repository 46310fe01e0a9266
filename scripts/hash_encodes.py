"""Hash what some forty commands write, to show that a change leaves every result as it was.

    python scripts/hash_encodes.py --out before.json       # then make the change
    python scripts/hash_encodes.py --against before.json

It runs the `jndenc` and `jndenc-ffmpeg` beside this Python, on generated clips. Hashes depend on
the processor and its number of cores, so compare only those of one machine.
"""

import argparse
import hashlib
import json
import shlex
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import imageio_ffmpeg

# Three shots: a noisy pan that fades in, moving patterns, and a zoom.
SHOTS = (
    "mandelbrot=s=640x360:start_scale=0.12,trim=end_frame=1,loop=39:1,setpts=N/25/TB,"
    "crop=256:144:3*n:n,format=yuv420p,noise=alls=6:allf=t,fade=in:0:12[a];"
    "testsrc2=s=256x144:d=1.4,format=yuv420p[b];"
    "mandelbrot=s=256x144,trim=end_frame=35,format=yuv420p[c];[a][b][c]concat=3"
)
SOURCES = {
    "in.mp4": f"-filter_complex {SHOTS} -c:v libx264 -crf 16",
    "deep.mkv": "-i in.mp4 -frames:v 30 -pix_fmt yuv420p10le -c:v ffv1",
    "fields.mkv": "-i in.mp4 -frames:v 30 -vf setfield=tff -c:v ffv1",
    "in.png": "-ss 1 -i in.mp4 -frames:v 1",
}
ENCODE = "jndenc encode ../in.mp4 out.mp4"
WRAP = "jndenc-ffmpeg -v error -y -i ../in.mp4"
CAP = "vbv-maxrate=120:vbv-bufsize=240"
# With several threads, the encoders' VBV gives another result on each run.
ONE_X264, ONE_X265 = "threads=1", "pools=1:frame-threads=1"
COMMANDS = {
    "x264": ENCODE,
    "x264 ultrafast": f"{ENCODE} --preset ultrafast",
    "x264 superfast": f"{ENCODE} --preset superfast",
    "x264 veryfast": f"{ENCODE} --preset veryfast --crf 28",
    "x264 slow": f"{ENCODE} --preset slow --crf 20",
    "x264 cap": f"{ENCODE} --encoder-params {CAP}:{ONE_X264}",
    "x264 bitrate": f"{ENCODE} --bitrate 200k",
    "x264 own tree": f"{ENCODE} --encoder-params qcomp=0.7",
    "x264 10 bits": "jndenc encode ../deep.mkv out.mp4",
    "x264 fields": "jndenc encode ../fields.mkv out.mp4",
    "x265": f"{ENCODE} --codec x265",
    "x265 superfast": f"{ENCODE} --codec x265 --preset superfast",
    "x265 cap": f"{ENCODE} --codec x265 --encoder-params {CAP}:{ONE_X265}",
    "x265 fields": "jndenc encode ../fields.mkv out.mp4 --codec x265",
    "svt-av1": f"{ENCODE} --codec libsvtav1 --preset 10",
    "vp9": f"{ENCODE} --codec libvpx-vp9 --preset 5 --crf 35",
    "mpeg4": f"{ENCODE} --codec mpeg4",
    "fast effort": f"{ENCODE} --effort fast --strength 1.5",
    "most effort": f"{ENCODE} --effort max",
    "guard alone": f"{ENCODE} --stages qp-guard",
    "no guard": f"{ENCODE} --stages reference,qp-tree",
    "textbook": f"{ENCODE} --stages block-mean,reference,qp-guard,qp-sigmoid,qp-tree",
    "filtered": f"{ENCODE} --vf scale=192:-2",
    "target jnd": f"{ENCODE} --target jnd",
    "target vmaf": f"{ENCODE} --target vmaf=90 --codec x265 --preset fast",
    "target svt-av1": f"{ENCODE} --target jnd --codec libsvtav1 --preset 10",
    "wrapped": f"{WRAP} -c:v libx264 -vf scale=192:-2 -g 25 -sc_threshold 0 out.mp4",
    "wrapped types": f"{WRAP} -c:v libx264 -preset veryfast -b_strategy 1 -bf 16 out.mp4",
    "wrapped live": f"{WRAP} -c:v libx264 -tune zerolatency out.mp4",
    "wrapped grain": f"{WRAP} -c:v libx264 -tune grain out.mp4",
    "wrapped lookahead": f"{WRAP} -c:v libx265 -x265-params rc-lookahead=30 out.mp4",
    "two passes": f"{WRAP} -c:v libx264 -b:v 200k -pass 1 -f null - && "
    f"{WRAP} -c:v libx264 -b:v 200k -pass 2 out.mp4",
    "two passes x265": f"{WRAP} -c:v libx265 -b:v 200k -pass 1 -f null - && "
    f"{WRAP} -c:v libx265 -b:v 200k -pass 2 out.mp4",
    "batch": "jndenc batch ../in.mp4 --out out --chunk-seconds 1.5 --workers 1",
    "batch cap": f"jndenc batch ../in.mp4 --out out --chunk-seconds 1.5 --encoder-params {CAP}",
    "exports": "jndenc qp ../in.mp4 --qpfile out.qp --zones out.zones --offsets out.npy",
    "exported tree": "jndenc qp ../in.mp4 --stages qp-tree --codec x265 --qpfile out.qp",
    "filter": "jndenc filter ../in.mp4 out.y4m",
    "jpeg": "jndenc jpeg ../in.png out.jpg",
    "jpeg paper": "jndenc jpeg ../in.png out.jpg --method paper",
    "jpeg target": "jndenc jpeg ../in.png out.jpg --target jnd=0.7",
}


def hashed(name, root):
    folder = root / name
    folder.mkdir()
    for command in COMMANDS[name].split(" && "):
        program, *words = shlex.split(command)
        done = subprocess.run(
            [Path(sys.executable).with_name(program), *words],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )
        if done.returncode:
            sys.exit(f"{name}: {done.stderr}")
    outputs = sorted([*folder.glob("out.*"), *folder.glob("out/*.mp4")])
    if not outputs:
        sys.exit(f"{name}: nothing was written")
    return hashlib.sha256(b"".join(path.read_bytes() for path in outputs)).hexdigest()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, help="write the hashes here")
    parser.add_argument("--against", type=Path, help="compare with those in this file")
    parser.add_argument("--only", default="", help="run the commands with this in their name")
    options = parser.parse_args()
    names = [name for name in COMMANDS if options.only in name]
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:
        for name, words in SOURCES.items():
            command = [imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", *words.split(), name]
            subprocess.run(command, cwd=folder, check=True)
        found = pool.map(lambda name: hashed(name, Path(folder)), names)
        hashes = dict(zip(names, found, strict=True))
    if options.out:
        options.out.write_text(json.dumps(hashes, indent=1))
    if options.against:
        before = json.loads(options.against.read_text())
        changed = [name for name in names if hashes[name] != before[name]]
        print(f"{len(names) - len(changed)} of {len(names)} are the same")
        sys.exit(f"changed: {', '.join(changed)}" if changed else 0)


if __name__ == "__main__":
    main()

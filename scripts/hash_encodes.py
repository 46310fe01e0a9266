"""Hash what some sixty commands write, to show that a change leaves every result as it was.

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
    # A forecast samples only a video of over 640 frames.
    "long.mp4": "-stream_loop 6 -i in.mp4 -c:v libx264 -crf 16",
}
ENCODE = "jndenc encode ../in.mp4 out.mp4"
WRAP = "jndenc-ffmpeg -v error -y -i ../in.mp4"
FORECAST = "jndenc encode ../long.mp4 out.mp4 --dry-run --json"
RUNGS = "--segment 1 --lowest 20"
# Of a command that prints JSON, these fields are hashed. The others hold times and paths.
FIELDS = ("bytes", "frames", "video_bytes", "jnd", "worst_jnd", "per_frame")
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
    "batch target": "jndenc batch ../in.mp4 --out out --chunk-seconds 1.5 --target jnd",
    "batch search": "jndenc batch ../in.mp4 --out out --chunk-seconds 1.5 --target vmaf=90",
    "batch filtered": "jndenc batch ../in.mp4 --out out --chunk-seconds 1.5 --vf scale=192:-2",
    "batch ladder": f"jndenc batch ../in.mp4 --out out --chunk-seconds 2 --ladder {RUNGS}",
    "ladder": f"jndenc ladder ../in.mp4 out {RUNGS}",
    "size": f"{ENCODE} --size 60kB",
    "size target": f"{ENCODE} --size 1MB --target jnd",
    "target search": f"{ENCODE} --target jnd --effort max",
    "target x265": f"{ENCODE} --target jnd --codec x265",
    "target bitrate": f"{ENCODE} --target jnd=0.5 --bitrate 150k",
    "target x265 cap": f"{ENCODE} --target jnd --codec x265 --encoder-params {CAP}:{ONE_X265}",
    "target long shot": "jndenc encode ../long.mp4 out.mp4 --target xpsnr=36 --preset ultrafast "
    "--encoder-params keyint=100:scenecut=0",
    "forecast": FORECAST,
    "forecast filtered": f"{FORECAST} --vf fps=12.5",
    "forecast size": f"{FORECAST} --size 400kB",
    "forecast ladder": f"jndenc ladder ../long.mp4 out {RUNGS} --dry-run --json",
    "forecast batch": "jndenc batch ../long.mp4 ../in.mp4 ../in.png --out out --dry-run --json",
    "score": "jndenc encode ../in.mp4 a.mp4 --stages none && jndenc score ../in.mp4 a.mp4 --json",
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
    if "--json" in words:
        printed = json.loads(done.stdout)
        fields = [printed.get(field) for field in FIELDS]
        return hashlib.sha256(json.dumps(fields).encode()).hexdigest()
    patterns = "out.*", "out/**/*.mp4", "out/**/*.m4s", "out/**/*.m3u8"
    outputs = sorted(path for pattern in patterns for path in folder.glob(pattern))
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

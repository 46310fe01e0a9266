"""A synthetic clip for trying jndenc without a video at hand."""

from pathlib import Path

from jndenc import ffmpeg
from jndenc.core.errors import EncoderError
from jndenc.media.files import make_folder, staged

# A slow pan over a fractal, with a moving inset and camera-like noise.
_GRAPH = (
    "mandelbrot=s=1280x720:start_scale=0.12:maxiter=400,trim=end_frame=1,loop=47:1,setpts=N/25/TB,"
    "eq=saturation=0.5,crop=960:640:3*n:n,scale=480:320[scene];testsrc2=s=112x80:d=1.92[inset];"
    "[scene][inset]overlay=40+3*n:200,trim=end_frame=48,format=yuv420p,noise=alls=5:allf=t"
)


def write_demo_clip(path: Path) -> None:
    """Write 48 frames of 480×320, losslessly."""
    make_folder(path.parent)
    with staged(path, overwrite=True) as temporary:
        lossless = ["-c:v", "libx264", "-qp", "0", "-preset", "ultrafast", ffmpeg.url(temporary)]
        done = ffmpeg.run([*ffmpeg.QUIET, "-filter_complex", _GRAPH, *lossless])
        if done.returncode:
            raise EncoderError(f"cannot make {path}: {ffmpeg.cause(done.stderr.splitlines())}")

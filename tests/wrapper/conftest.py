import shlex

import pytest
from support import make_clip, run_ffmpeg

import jndenc


@pytest.fixture(scope="session")
def media(tmp_path_factory):
    folder = tmp_path_factory.mktemp("media")
    (folder / "text.srt").write_text("1\n00:00:00,600 --> 00:00:01,000\nhello\n")
    (folder / "meta.txt").write_text(
        ";FFMETADATA1\ntitle=Film\n[CHAPTER]\nTIMEBASE=1/1\nSTART=0\nEND=2\ntitle=One\n"
    )
    more = "-i text.srt -i meta.txt -map 0 -map 1 -map 1 -map 2 -map_metadata 3 -c:a aac -g 12"
    tags = "-metadata:s:v title=Main -metadata:s:v language=jpn -metadata:s:a:1 language=deu"
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        make_clip("in.mkv", *more.split(), *tags.split(), "-ac:a:1", 2, seconds=2, audio=True)
        make_clip("logo.png", "-frames:v", 1, size="32x32")
        make_clip("full.mp4", "-pix_fmt", "yuvj420p")
        run_ffmpeg("-f", "lavfi", "-i", "sine=d=1.3", "sound.wav")
        late = "-itsoffset 0.3 -i in.mkv -i sound.wav -map 0:v -map 1 -c:v copy -output_ts_offset 9"
        run_ffmpeg(*late.split(), "late.ts")
        run_ffmpeg(*["-display_rotation", "90", "-i", "in.mkv", "-sn", "-c", "copy", "rotated.mp4"])
    return folder


@pytest.fixture
def both(media, tmp_path, monkeypatch):
    """Run a command with ffmpeg in the folder `plain`, and with jndenc in the current one."""
    for name in ("plain", "ours"):
        (tmp_path / name).mkdir()
        for file in media.iterdir():
            (tmp_path / name / file.name).hardlink_to(file)
    monkeypatch.chdir(tmp_path / "ours")

    def run(command, **processing):
        words = shlex.split(command.replace("'", "\\'"))
        run_ffmpeg(*words, cwd="../plain")
        return jndenc.wrap_ffmpeg(["-v", "error", *words], jndenc.Processing(**processing))

    return run

import csv
import os
import subprocess
import sys

import numpy as np
import pytest

import jndenc
from jndenc.farm.items import Listing, VideoSettings
from jndenc.farm.manifest import read_manifest
from jndenc.media.folders import Names

CLEAN = 'input,crf,stages\né.mp4,23.5,"temporal,qp-sigmoid"\nb c.mp4,,none\n'
ROWS = [
    {"input": "é.mp4", "crf": 23.5, "stages": "temporal,qp-sigmoid"},
    {"input": "b c.mp4", "stages": "none"},
]


def rows(tmp_path, data, name="list.csv"):
    (tmp_path / name).write_bytes(data if isinstance(data, bytes) else data.encode())
    return [row for _, row in read_manifest(tmp_path / name)]


@pytest.mark.parametrize(
    "data",
    [
        *(CLEAN.encode(code) for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", ",,\n,,,\n\n")),
        "\n;;\n Input ;CRF;Stages\né.mp4;23,5;Temporal,QP-Sigmoid\nb c.mp4;;NONE",
        CLEAN.replace("\n", ",# Notes\n"),
        f'Clips; "final, 3" tape\nExported,2026-01-05,\n,,\n{CLEAN}',
        f"```csv\n{CLEAN}```\n",
        f"Source\nFile,list 2\n# input goes first\n{CLEAN}",
        CLEAN.replace("\nb c", "\n\ufeffInput,CRF,Stages\nb c"),
        "sep=;\nfile;crf;stages\né.mp4;23.5;temporal,qp-sigmoid\nb c.mp4;;none",
        "input\tcrf\tstages\né.mp4\t23.5\ttemporal,qp-sigmoid\nb c.mp4\t\tnone".encode("utf-16"),
    ],
)
def test_a_spreadsheets_csv_reads_like_a_clean_one(tmp_path, data):
    assert rows(tmp_path, data) == ROWS


def test_json_lines(tmp_path):
    text = "Clips to encode\n"
    text += '{"Input": "é.mp4", "crf": 23.5, "stages": ["temporal", "qp-sigmoid"]}\r\n\n'
    text += '{"input": "b c.mp4", "crf": null, "stages": []}'
    assert rows(tmp_path, text.encode("utf-16"), "list.jsonl") == ROWS


@pytest.mark.parametrize("seed", range(20))
def test_any_name_survives_any_separator(tmp_path, seed):
    rng = np.random.default_rng(seed)
    names = ["a" + "".join(rng.choice(list("a ,;|\t\"'é\n=#"), 6)) + ".mp4" for _ in range(4)]
    with open(tmp_path / "list.csv", "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, delimiter=str(rng.choice(list(",;\t"))))
        writer.writerows(
            [("input", "crf")[: 1 + seed % 2], *((n, 20)[: 1 + seed % 2] for n in names)]
        )
    assert [row["input"] for _, row in read_manifest(tmp_path / "list.csv")] == names


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("a.csv", "input\né.mp4".encode("cp1252"), "line 2: not UTF-8"),
        ("a.csv", b"a.mp4,20", "line 1: no row names the columns"),
        ("a.csv", b"a.csv,20\ninput,crf\nb.mp4,20", "line 1: a.csv is above the header"),
        ("a.csv", b"Title\n\ninput,crf\na.mp4,high", "line 4: crf takes a number"),
        ("a.csv", b"input,quality\na.mp4,20", "unknown column 'quality'"),
        ("a.csv", b"input,crf,CRF\na.mp4,20,21", "twice"),
        ("a.csv", b"input,crf\na.mp4,23,5", "line 2: '5' is in no named column"),
        ("a.csv", b"input,crf\na.mp4,high", "line 2: crf takes a number"),
        ("a.csv", b"input,crf\na.mp4,99", "line 2: --crf 99"),
        ("a.csv", b"input,preset\n\na.mp4,quick", "line 3: unknown preset"),
        ("a.csv", b"input,crf\n,20", "line 2: the row names no input"),
        ("a.csv", b'input\n"a.mp4\nb.mp4', "check the quotes"),
        ("a.csv", b"input,output\na.mp4,../a.mp4", "within --out"),
        ("a.csv", b"input,output\na.mp4,x.mp4\nb.mp4,X.mp4", "named twice"),
        ("a.jsonl", b'{"input": "a.mp4",}', "line 1: not JSON"),
        ("a.jsonl", b'[{"input": "a.mp4"}]', "one object"),
        ("a.xlsx", b"PK", "save it as"),
    ],
)
def test_a_bad_manifest_names_its_cause(cli, tmp_path, name, data, message):
    (tmp_path / name).write_bytes(data)
    done = cli("batch", tmp_path / name, "--out", tmp_path / "out", "--dry-run")
    assert done.status == 2 and message in done.err


def test_rows_override_the_commands_settings(tmp_path):
    rows(tmp_path, "input,bitrate,level,output\na.mp4,1M,,\na.mp4,,,\na.mp4,,,\nb.png,2M,3,x/y.jpg")
    video = VideoSettings(jndenc.Encoder(crf=30, preset="slow"), jndenc.Processing())
    listing = Listing([tmp_path / "list.csv"], tmp_path / "out", video, jndenc.Jpeg())
    assert [(item.name, item.settings) for item in listing.named([])] == [
        ("a.mp4", video._replace(encoder=jndenc.Encoder(bitrate="1M", preset="slow"))),
        ("a-2.mp4", video),
        ("x/y.jpg", jndenc.Jpeg(level=3)),
    ]
    assert listing.warnings == ["the column bitrate has no effect on photos"]


@pytest.mark.parametrize(
    ("codec", "expected"),
    [
        ("x264", {"x/a.mkv", "x/a.webm.mkv", "x/a.ts", "y/a.mkv", "y/a.jpg"}),
        ("libvpx-vp9", {"x/a.mkv", "x/a.webm", "x/a.ts.mkv", "y/a.mkv", "y/a.jpg"}),
    ],
)
def test_a_dry_run_keeps_names_where_the_codec_allows(tmp_path, codec, expected):
    for name in ("x/a.webm", "x/a.mkv", "x/a.ts", "y/a.y4m", "y/a.png", "y/.a.mp4"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(b"x")
    sources, out = [tmp_path / "x", tmp_path / "y", tmp_path / "x" / "a.ts"], tmp_path / "out"
    result = jndenc.encode_batch(sources, out, jndenc.Encoder(codec=codec), dry_run=True)
    assert sorted(os.path.relpath(file.output, out) for file in result.files) == sorted(expected)
    assert not out.exists()


def test_an_output_never_replaces_an_input(clip):
    with pytest.raises(jndenc.OutputError, match="is an input"):
        jndenc.encode_batch(clip, clip.parent, overwrite=True, dry_run=True)


@pytest.mark.parametrize("seed", range(20))
def test_no_two_names_clash(seed):
    rng = np.random.default_rng(seed)
    stems = ["a", "A", "a-2", "a.png", "a.jpg/b", "é", "e\u0301"]
    sources = [rng.choice(stems) + rng.choice([".jpg", ".png", ".JPG"]) for _ in range(12)]
    wanted = [
        (source, source.removesuffix(".png") + ".jpg" * source.endswith(".png"))
        for source in sources
    ]
    names = Names(sources).claim_all(wanted)
    keys = {name.replace("e\u0301", "é").lower() for name in names}
    assert len(keys) == 12 and not keys & {os.path.dirname(name) for name in names}


def test_names_are_found_in_an_ascii_locale(tmp_path):
    rows(tmp_path, CLEAN)
    program = (
        "import os, pathlib; from jndenc.farm.manifest import read_manifest;"
        "print(os.fsencode(next(read_manifest(pathlib.Path('list.csv')))[1]['input']).hex())"
    )
    plain_c = os.environ | {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    found = subprocess.check_output([sys.executable, "-c", program], env=plain_c, cwd=tmp_path)
    assert bytes.fromhex(found.decode()) == "é.mp4".encode()

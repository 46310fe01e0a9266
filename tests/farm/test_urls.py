import json
import random
import shutil
import tempfile
from pathlib import Path

import pytest
from PIL import Image
from servers import files_in, running, running_s3
from support import make_clip, photo, run_ffmpeg

import jndenc
from jndenc.core.addresses import redacted, without_secrets
from jndenc.storage import store
from jndenc.storage.sparse import open_sparse, sparse_copy
from jndenc.storage.url import Url

SIGNED = "?Expires=1&Signature=hush%2B"
CHUNKED = "--chunk-seconds", 2, "--workers", 1, "--preset", "veryfast"
LADDER = "--rungs", 2, "--segment", 1, "--lowest", 1


@pytest.fixture(autouse=True)
def temporary(tmp_path, monkeypatch):
    """Pauses are short, and TMPDIR is the test's own."""
    monkeypatch.setattr(store, "_PAUSES", (0, 0, 0))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    folder = tmp_path / "tmp"
    folder.mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", None)
    return folder


@pytest.fixture
def site(tmp_path, clip, film):
    folder = tmp_path / "site"
    folder.mkdir()
    shutil.copy(clip, folder / "a clip é.mp4")
    shutil.copy(clip, folder)
    shutil.copy(film, folder)
    Image.fromarray(photo()).save(folder / "photo[1].png")
    return folder


@pytest.fixture
def web(site):
    with running(files_in(site)) as server:
        yield server


@pytest.fixture(scope="module")
def s3_server():
    with pytest.MonkeyPatch.context() as patch, running_s3(patch) as server:
        yield server


@pytest.fixture
def s3(s3_server, site):
    """A new bucket, with the site in its folder `in`."""
    s3_server.reset()
    name = f"bucket{random.SystemRandom().randrange(10**9)}"
    s3_server.files.mkdir(name)
    for path in site.iterdir():
        s3_server.files.put_file(str(path), f"{name}/in/{path.name}")
    s3_server.bucket = f"s3://{name}"
    return s3_server


def stored(s3, folder):
    """The content of each object below a folder of the bucket."""
    prefix = f"{s3.bucket[5:]}/{folder}/"
    return {name.removeprefix(prefix): s3.files.cat_file(name) for name in s3.files.find(prefix)}


def on_disk(folder):
    paths = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def media(files):
    return {k: v for k, v in files.items() if k[0] != "." and not k.endswith((".html", ".jsonl"))}


@pytest.mark.parametrize(
    ("address", "bare"),
    [
        ("https://me:p@ss@host/a b.mp4?x=1 2#t", "https://host/a b.mp4"),
        ("HTTP://token@host:81/a@b.mp4", "HTTP://host:81/a@b.mp4"),
        ("sftp://me:secret@host/a.mp4", "sftp://me@host/a.mp4"),
        ("abfs://box@account/a.mp4?sv=1&sig=a/b", "abfs://box@account/a.mp4"),
        ("s3://bucket/why?/a#1.mp4", "s3://bucket/why?/a#1.mp4"),
    ],
)
def test_an_address_loses_only_its_secrets(address, bare):
    assert without_secrets(address) == str(Url(address)) == bare
    assert repr(Url(address)) == "Url()"
    if " " not in address:
        assert redacted(f"({address}: no; '{address}'.") == f"({bare}: no; '{bare}'."


def test_no_name_in_a_url_leads_out_of_a_folder():
    for address in ("http://h/%2e%2e/..%2F..%2Fa.mp4", "s3://b/../../a.mp4", "s3://b/./a/.."):
        assert not any(part in (".", "..") or "/" in part for part in Url(address).parts)


@pytest.mark.parametrize("has_ranges", [True, False])
def test_a_download_goes_on_after_breaks_and_busy_answers(site, tmp_path, has_ranges):
    with running(files_in(site, has_ranges)) as web:
        faults = iter([503, None, "drop", 500, "drop"])
        web.fault = lambda *_: next(faults, None)
        Url(f"{web.url}/film.mp4").download(tmp_path / "copy")
    assert (tmp_path / "copy").read_bytes() == (site / "film.mp4").read_bytes()


def test_a_file_that_changes_while_it_comes_is_refused(site, web, tmp_path):
    def change(*_):
        if len(web.requests) == 2:
            (site / "clip.mp4").write_bytes((site / "film.mp4").read_bytes())

    web.fault = change
    with pytest.raises(jndenc.InputError, match="changed while it was read"):
        Url(f"{web.url}/clip.mp4").download(tmp_path / "copy")


def test_a_sparse_copy_reads_as_its_file_and_fetches_nothing_twice(site, web):
    chance = random.Random(0)
    data = chance.randbytes(1_500_001)
    (site / "data").write_bytes(data)
    with sparse_copy(Url(f"{web.url}/data"), len(data)) as copy:
        file = open_sparse(copy.path)
        for _ in range(60):
            start, size = chance.randrange(len(data) + 9), chance.randrange(200_000)
            file.seek(start)
            assert file.read(size) == data[start : start + size]
    assert web.sent["/data"] <= len(data) and open_sparse(copy.path) is None


def test_single_commands_read_a_signed_url_and_never_show_its_query(cli, web, site, tmp_path):
    url = f"{web.url}/a clip é.mp4"
    done = cli("encode", url + SIGNED, tmp_path / "remote.mp4", "--json")
    assert web.requests[0]["QUERY_STRING"] == SIGNED[1:]
    cli("encode", site / "clip.mp4", tmp_path / "local.mp4")
    assert (tmp_path / "remote.mp4").read_bytes() == (tmp_path / "local.mp4").read_bytes()
    page = tmp_path / "page.html"
    runs = [
        done,
        cli("score", url + SIGNED, tmp_path / "local.mp4", "--report", page, "--json"),
        cli("map", f"{web.url}/photo[1].png{SIGNED}", tmp_path / "map.png"),
        cli("photo", f"{web.url}/photo%5B1%5D.png{SIGNED}", tmp_path / "a.jpg", "--json"),
        cli("ladder", url + SIGNED, tmp_path / "ladder", *LADDER, "--dry-run"),
    ]
    assert [run.status for run in runs] == [0] * len(runs) and url in runs[-1].out
    said = "".join(run.out + run.err for run in runs) + page.read_text("utf-8")
    assert "hush" not in said and str(tmp_path / "tmp") not in said
    assert not list((tmp_path / "tmp").iterdir())


def test_each_failure_names_the_url_and_the_remedy(cli, web, site, tmp_path):
    (site / "text.mp4").write_text("no video")
    out = tmp_path / "a.mp4"
    clip = f"{web.url}/clip.mp4"
    for words, expected in [
        ((f"{web.url}/none.mp4{SIGNED}", out), "none.mp4: no such file"),
        ((f"{web.url}/text.mp4{SIGNED}", out), f"{web.url}/text.mp4: not readable as media"),
        ((f"{web.url}/a.m3u8", out), "a playlist is many files"),
        ((clip, f"{web.url}/b.mp4{SIGNED}"), "a web server is only read"),
        ((clip, out, "--keep-times"), "--keep-times is for local files"),
        (("http://me:hush@127.0.0.1:x/a.mp4", out), "no valid URL"),
        (("rtmp://127.0.0.1/a", out), "rtmp://"),
        ((clip, out, clip + SIGNED), "extra argument"),
    ]:
        done = cli("encode", *words)
        assert done.status and expected in done.err and "hush" not in done.err, done.err
    assert "no URL is taken here" in cli("map", clip, "s3://bucket/a.png").err
    web.fail(1, 403)
    assert "403 Refused; check the password, or sign" in cli("encode", clip + SIGNED, out).err
    web.fail(9, 503)
    assert "no answer in 4 tries (503" in cli("encode", clip, out).err
    assert not out.exists()


def test_a_password_comes_from_the_url_or_from_netrc(web, tmp_path, monkeypatch):
    (tmp_path / "netrc").write_text("machine 127.0.0.1 login a password b")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    Url(f"{web.url}/clip.mp4").facts()
    Url(f"{web.url}/clip.mp4".replace("//", "//c:d@")).facts()
    assert [r["HTTP_AUTHORIZATION"] for r in web.requests] == ["Basic YTpi", "Basic Yzpk"]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("long.mp4", ()),
        ("long.mkv", ("--vf", "scale=64:-2")),
        ("long.ts", ("--vf", "hflip")),
        ("long.mov", ("--ladder", *LADDER[:-2], "--lowest", 20)),
    ],
)
def test_a_chunk_reads_only_its_part_of_a_source(cli, web, site, tmp_path, name, options):
    source = site / name
    noise = "-vf", "noise=alls=30:allf=t,fps=5", "-qp", 0, "-g", 5, "-preset", "ultrafast"
    make_clip(source, *noise, size="256x144", seconds=120 if name == "long.ts" else 40)
    chunks = []
    for place, out in ((source, tmp_path / "local"), (f"{web.url}/{name}", tmp_path / "remote")):
        done = cli("plan", place, "--out", out, *CHUNKED, *options)
        web.reset()
        assert cli("work", out, 10, "--json").json["start"], done.err
        chunks.append(sorted(path.read_bytes() for path in out.rglob("*.piece")))
    assert chunks[0] == chunks[1] != []
    assert web.sent[f"/{name}"] < 0.45 * source.stat().st_size


def test_a_chunk_whose_server_fails_is_not_stored(cli, web, site, film, tmp_path):
    run_ffmpeg("-i", film, "-qp", 0, "-g", 10, "-movflags", "faststart", site / "large.mp4")
    out = tmp_path / "out"
    cli("plan", f"{web.url}/large.mp4", "--out", out, *CHUNKED)
    web.reset()
    cli("work", out, 2)
    for path in out.rglob("chunk-*"):
        path.unlink()
    last_read = max(n for n, r in enumerate(web.requests) if r["HTTP_RANGE"] != "bytes=0-0")
    web.reset()
    web.fault = lambda *_: 403 if len(web.requests) == last_read + 1 else None
    done = cli("work", out, 2)
    assert done.status == 1 and "403" in done.err and not list(out.rglob("chunk-*"))


def test_a_plan_holds_no_signature_and_a_new_one_resumes(cli, web, site, tmp_path, monkeypatch):
    urls = [f"{web.url}/{name}{SIGNED}" for name in ("clip.mp4", "photo[1].png")]
    (tmp_path / "list.csv").write_text("\n".join(["input", *urls]))
    web.fault = lambda _, __, query: None if "Signature" in query else 403
    out = tmp_path / "out"
    runs = [cli("plan", tmp_path / "list.csv", "--out", out), cli("work", out, 0)]
    assert all("JNDENC_SIGNED_URLS" in run.err for run in runs) and runs[1].status == 2
    monkeypatch.setenv("JNDENC_SIGNED_URLS", str(tmp_path / "list.csv"))
    runs += [cli("work", out, 0), cli("work", out, 1), cli("join", out, "--json")]
    assert sorted(media(on_disk(out))) == ["clip.mp4", "photo[1].jpg"]
    said = "".join(run.out + run.err for run in runs).encode()
    assert not any(b"hush" in data for data in [said, *on_disk(out).values()])

    def statuses():
        signed_anew = [f"{url}2" for url in urls]
        result = jndenc.encode_batch(signed_anew, out, batch=jndenc.Batch(workers=1))
        return sorted(file.status for file in result.files)

    assert statuses() == ["unchanged", "unchanged"]
    make_clip(site / "clip.mp4", "-y", seconds=0.2)
    assert statuses() == ["encoded", "unchanged"]
    with pytest.raises(jndenc.UsageError, match="different queries"):
        jndenc.encode_batch([urls[0], f"{urls[0]}2"], out)


def test_a_manifest_on_a_server_names_files_beside_it(cli, web, site, tmp_path):
    (site / "list.csv").write_text("input,crf\na clip é.mp4,30\nnone.mp4,\n", "utf-8")
    done = cli("batch", f"{web.url}/list.csv{SIGNED}", "--out", tmp_path, "--dry-run", "--json")
    planned, missing = done.json["files"]
    assert planned["output"] == str(tmp_path / "a clip é.mp4") and planned["bytes"]
    assert missing["error"] == f"{web.url}/none.mp4: no such file; check the address"
    (site / "list.csv").write_text("input,crf\nclip.mp4,x\n")
    assert f"{web.url}/list.csv, line 2" in cli("batch", f"{web.url}/list.csv", "--out", "a").err


def test_an_encode_goes_from_store_to_store_across_dropped_connections(cli, s3, clip, tmp_path):
    source, output = f"{s3.bucket}/in/a clip é.mp4", f"{s3.bucket}/out/[a].mp4"
    faults = {"GET": iter(["drop"]), "PUT": iter(["drop"])}
    s3.fault = lambda method, *_: next(faults.get(method, iter(())), None)
    assert cli("encode", source, output, "--json").json["output"] == output
    assert not any(list(left) for left in faults.values())
    cli("encode", clip, tmp_path / "a.mp4")
    assert stored(s3, "out") == {"[a].mp4": (tmp_path / "a.mp4").read_bytes()}
    assert "the file exists" in cli("encode", clip, output).err
    assert "the output is the input" in cli("encode", output, output, "--overwrite").err
    assert "no such bucket" in cli("encode", clip, "s3://no-such-bucket/a.mp4").err


def test_a_refused_upload_leaves_no_part_and_keeps_the_encode(cli, s3, clip):
    s3.fail(1, 403, "PUT", "manifest.mpd")
    done = cli("ladder", clip, f"{s3.bucket}/out", *LADDER)
    assert done.status == 1 and "access is denied" in done.err
    assert "master.m3u8" not in stored(s3, "out")
    kept = on_disk(Path(done.err.split("kept as ")[1].strip()))
    done = cli("ladder", clip, f"{s3.bucket}/out", *LADDER, "--overwrite")
    files = stored(s3, "out")
    assert media(files) == media(kept) and b"jndenc-" not in files["index.html"]
    assert s3.files.info(f"{s3.bucket}/out/index.html")["ContentType"] == "text/html"


@pytest.mark.parametrize(
    "options", [("--keep-original", "--score"), ("--ladder", *LADDER)], ids=["archive", "ladder"]
)
def test_a_plan_in_a_store_gives_a_local_batchs_files(cli, s3, site, tmp_path, options):
    s3.files.rm_file(f"{s3.bucket}/in/clip.mp4")
    (site / "clip.mp4").unlink()
    out = f"{s3.bucket}/in/out"
    words = f"{s3.bucket}/in/", "--out", out, *CHUNKED, *options
    assert cli("plan", *words).out == "5\n"
    s3.fail(1, 403, "PUT", ".piece")
    assert "access is denied" in cli("work", out, 3).err
    for task in (4, 3, 2, 0):
        assert not cli("work", out, task).status
    assert "missing: 1;" in cli("join", out).err and not media(stored(s3, "in/out"))
    cli("work", out, 1)
    joined = cli("join", out, "--workers", 1, "--json")
    assert not joined.status and joined.json["report"] == f"{out}/report.jsonl", joined.err
    cli("batch", site, "--out", tmp_path / "out", *CHUNKED, *options)
    files = stored(s3, "in/out")
    assert media(files) == media(on_disk(tmp_path / "out"))
    assert not any(name.startswith(".jndenc/work") for name in files)
    assert not any(str(tmp_path).encode() in data for data in files.values())
    lines = map(json.loads, files["report.jsonl"].splitlines())
    assert sorted(lines, key=str) == sorted(
        ({"format_version": 1, **file} for file in joined.json["files"]), key=str
    )
    again = cli("batch", *words, "--json").json["files"]
    assert [file["status"] for file in again] == ["unchanged"] * 3


def test_a_batch_in_a_store_resumes_and_replaces_nothing_of_the_users(cli, s3, site):
    out = f"{s3.bucket}/out"
    s3.files.pipe_file(f"{out}/clip.mp4", b"mine")
    words = site / "clip.mp4", site / "film.mp4", "--out", out, *CHUNKED, "--json"
    s3.fail(1, 403, "PUT", "out/film.mp4")
    errors = cli("batch", *words).json["errors"]
    assert "the file exists" in errors[0] and "access is denied" in errors[1]
    assert media(stored(s3, "out")) == {"clip.mp4": b"mine"}
    film = cli("batch", *words).json["files"][1]
    assert film["status"] == "encoded" and film["reused_chunks"] == film["chunks"] == 3
    assert "--copy-others is for local" in cli("batch", *words, "--copy-others").err


def test_a_listing_has_every_page(s3, monkeypatch):
    monkeypatch.setenv("MOTO_S3_DEFAULT_MAX_KEYS", "2")
    s3.files.pipe_file(f"{s3.bucket}/in-other/a.mp4", b"x")
    s3.reset()
    assert len(Url(f"{s3.bucket}/in").sizes_below()) == 4
    assert any("continuation-token" in request["QUERY_STRING"] for request in s3.requests)


def test_a_store_with_folders_gets_its_file_by_a_rename(clip, tmp_path):
    pytest.importorskip("fsspec")
    url = Url(f"local://{tmp_path}/new/[a].mp4")
    url.upload(clip)
    url.rename(url.with_name("more/b*.mp4"))
    assert on_disk(tmp_path / "new") == {"more/b*.mp4": clip.read_bytes()}

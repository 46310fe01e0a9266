"""Train the learned model on a user's photos."""

import dataclasses
import functools
import hashlib
import math
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jndenc.core.arguments import checked
from jndenc.core.errors import InputError, UsageError
from jndenc.core.planes import Array
from jndenc.core.streaming import Progress
from jndenc.media.files import PathLike, check_output, path_list, staged
from jndenc.media.folders import find_files
from jndenc.media.remote import takes_urls
from jndenc.metrics.visibility import decibels
from jndenc.models.learned import require_torch
from jndenc.photo import photos
from jndenc.settings import Training

if TYPE_CHECKING:
    from jndenc.experiments.trainer import Trainer

_CHECKPOINT_SECONDS = 30
_CACHED_PHOTOS = 64
_SCORED_PHOTOS = 8


@dataclass(frozen=True, kw_only=True)
class TrainResult:
    """`codec_psnr` is in dB over RGB, on the held-out photos if there are any.

    Each loss is a pair: its mean over the first tenth of the phase's steps, and over the last.
    """

    output: Path
    photos: int
    device: str
    resumed_at: int
    codec_psnr: float
    codec_loss: tuple[float, float]
    generator_loss: tuple[float, float]
    warnings: tuple[str, ...]


class PhotoSet(Sequence[Array]):
    """The usable photos among some files and folders, read as RGB when they are asked for."""

    def __init__(
        self, sources: PathLike | Iterable[PathLike], side: int, without: Sequence[Path] = ()
    ):
        self.paths: list[Path] = []
        self.warnings: list[str] = []
        self._read = functools.lru_cache(_CACHED_PHOTOS)(self._pixels)
        excluded = {path.resolve() for path in without}
        for source in path_list(sources):
            for path in find_files(source, photos.SUFFIXES) if source.is_dir() else [source]:
                if path.resolve() not in excluded:
                    self._add(path, side)

    def _add(self, path: Path, side: int) -> None:
        try:
            if min(self._read(path).shape[:2]) < side:
                raise InputError(f"{path}: smaller than the crop of {side} pixels")
            self.paths.append(path)
        except InputError as error:
            self.warnings.append(f"left out {error}")

    @staticmethod
    def _pixels(path: Path) -> Array:
        return np.asarray(photos.read_photo(path).image.convert("RGB"))

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: Any) -> Any:
        return self._read(self.paths[index])

    def digest(self) -> str:
        listing = [(path.name, path.stat().st_size) for path in self.paths]
        return hashlib.sha256(repr(listing).encode()).hexdigest()


def _ends(losses: Sequence[float]) -> tuple[float, float]:
    tenth = max(len(losses) // 10, 1)
    return float(np.mean(losses[:tenth])), float(np.mean(losses[-tenth:]))


def _run(trainer: "Trainer", checkpoint: Path, facts: dict[str, Any], report: Progress) -> None:
    from jndenc.models.learned import weights

    due = time.monotonic() + _CHECKPOINT_SECONDS
    total = facts["codec_steps"] + facts["steps"]
    for loss in trainer.run():
        if not math.isfinite(loss):
            checkpoint.unlink(missing_ok=True)
            raise UsageError("training diverged; lower `learning_rate`")
        if time.monotonic() > due or len(trainer.losses) in (facts["codec_steps"], total):
            with staged(checkpoint, overwrite=True) as temporary:
                temporary.write_bytes(weights.to_bytes(trainer.state(), facts))
            due = time.monotonic() + _CHECKPOINT_SECONDS
        report(len(trainer.losses), total)


@takes_urls("sources", "holdout")
@checked
def train_model(
    sources: PathLike | Sequence[PathLike],
    output: PathLike,
    training: Training = Training(),
    *,
    holdout: PathLike | Sequence[PathLike] = (),
    overwrite: bool = False,
    progress: Progress | None = None,
) -> TrainResult:
    """Train hvs-sd on photos and folders of photos, and write its weights as .safetensors.

    Photos in `holdout` are only used to score the codec. An interrupted run leaves a checkpoint
    beside `output`, and the same call goes on from it. `progress` counts steps.
    """
    output = Path(output)
    if output.suffix != ".safetensors":
        raise UsageError(f"{output}: weights are stored as safetensors; name it .safetensors")
    check_output(output, [], overwrite)
    require_torch("training")
    from jndenc.experiments.trainer import Trainer
    from jndenc.models.learned import inference, networks, weights

    held = PhotoSet(holdout, 1)
    images = PhotoSet(sources, training.crop, held.paths)
    if not images:
        reason = images.warnings[0] if images.warnings else "there are no photos"
        raise InputError(f"nothing to train on ({reason}); name a folder of photos")
    trainer, facts = Trainer(images, training), dataclasses.asdict(training)
    facts |= {"photos": len(images), "photos_digest": images.digest()}
    checkpoint = output.with_name(f"{output.name}.checkpoint")
    if checkpoint.exists():
        tensors, stored = weights.read(checkpoint)
        if changed := [key for key in facts if stored.get(key) != facts[key]]:
            raise UsageError(
                f"{checkpoint}: it is from a run with other {changed[0].replace('_', ' ')}; "
                "repeat that run's command, or delete the file to start anew"
            )
        trainer.restore(tensors)
    resumed_at = len(trainer.losses)
    _run(trainer, checkpoint, facts, progress or (lambda *_: None))

    network, scored = trainer.network.requires_grad_(False), held or images
    errors = [
        np.mean(np.square(inference.analyse(network, scored[i])["degraded"] - scored[i]))
        for i in range(min(len(scored), _SCORED_PHOTOS))
    ]
    psnr = float(np.mean([decibels(float(error)) for error in errors]))
    with staged(output, overwrite) as temporary:
        temporary.write_bytes(weights.to_bytes(network.state_dict(), facts | {"codec_psnr": psnr}))
    checkpoint.unlink(missing_ok=True)
    return TrainResult(
        output=output,
        photos=len(images),
        device=networks.device().type,
        resumed_at=resumed_at,
        codec_psnr=psnr,
        codec_loss=_ends(trainer.losses[: training.codec_steps]),
        generator_loss=_ends(trainer.losses[training.codec_steps :]),
        warnings=(*held.warnings, *images.warnings),
    )

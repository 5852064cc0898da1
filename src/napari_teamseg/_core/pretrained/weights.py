"""Find a network's files in a folder or in the Hugging Face cache, or download them to that."""

from __future__ import annotations

import re
import threading
from concurrent.futures import CancelledError, Future, wait
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from tqdm import tqdm

from ..._base.errors import InputError
from ..._base.progress import Progress
from ..._base.threads import HEARTBEAT

DEFAULT = "facebook/dinov2-small"
DEFAULT_BYTES = 88_250_507
CONFIG, WEIGHTS = "config.json", "model.safetensors"
"""No other file is ever fetched or read, so a network brings no code and no pickle."""

_LIBRARIES = ("torch", "transformers", "huggingface_hub")
_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*", re.ASCII)


class NetworkStatus(NamedTuple):
    """What it would take to use a network."""

    name: str
    """On the Hugging Face hub, or the full path of a folder."""
    installed: bool
    """Whether the extra `pretrained` is installed."""
    needs_download: bool
    download_bytes: int | None
    """0 if there is nothing to download; None if only the hub knows how much."""


def network_status(pretrained: bool | str) -> NetworkStatus:
    """The status of the network that `pretrained` names, found without PyTorch or a connection."""
    name = network_name(pretrained)
    installed = all(map(find_spec, _LIBRARIES))
    if not _is_on_hub(name) or (find_spec("huggingface_hub") and _cached(name)):
        return NetworkStatus(name, installed, False, 0)
    return NetworkStatus(name, installed, True, DEFAULT_BYTES if name == DEFAULT else None)


def download_note(pretrained: bool | str) -> str:
    """A sentence on what would be downloaded; empty if nothing would."""
    if not pretrained:
        return ""
    status = network_status(pretrained)
    if not status.installed or not status.needs_download:
        return ""
    size = f" ({status.download_bytes / 1e6:.0f} MB)" if status.download_bytes else ""
    return f"The network {status.name}{size} is downloaded once from the Hugging Face hub."


def network_name(pretrained: bool | str) -> str:
    """The network's name on the hub, or the full path of its folder.

    Text is taken as a path if there is such a folder, or if it cannot be a name on the hub.
    """
    if isinstance(pretrained, bool):
        return DEFAULT
    path = Path(pretrained).expanduser()
    return pretrained if _is_on_hub(pretrained) and not path.is_dir() else str(path.resolve())


def folder_of(name: str, progress: Progress) -> Path:
    """Where the network's files are, once any that were missing have been downloaded."""
    if not all(map(find_spec, _LIBRARIES)):
        raise InputError(
            "Pretrained features need PyTorch and transformers, which are not installed. Install "
            'them with: pip install "napari-teamseg[pretrained]"'
        )
    if _is_on_hub(name):
        return _cached(name) or _download(name, progress)
    if missing := [file for file in (CONFIG, WEIGHTS) if not Path(name, file).is_file()]:
        raise InputError(
            f"There is no network in {name}: {missing[0]} is missing. Put the network's {CONFIG} "
            f"and {WEIGHTS} in that folder, or name one on the Hugging Face hub, like {DEFAULT}."
        )
    return Path(name)


def _is_on_hub(name: str) -> bool:
    return bool(_HUB_NAME.fullmatch(name)) and "--" not in name and ".." not in name


def _cached(name: str) -> Path | None:
    from huggingface_hub import try_to_load_from_cache

    entries = [try_to_load_from_cache(name, file) for file in (CONFIG, WEIGHTS)]
    paths = [Path(entry) for entry in entries if isinstance(entry, str)]
    return paths[0].parent if len(paths) == len(entries) else None


def _download(name: str, progress: Progress) -> Path:
    """Download a network to the cache, and return its folder.

    That runs on another thread, so that this one reports and can be cancelled if the hub is silent.
    """
    from huggingface_hub import errors, hf_hub_download

    done = [0.0]  # the share of the current file that has arrived
    cancelled = threading.Event()
    outcome: Future[Path] = Future()

    class Bar(tqdm):  # type: ignore[misc]
        def __init__(self, *arguments: Any, **options: Any) -> None:
            super().__init__(*arguments, **options | {"disable": True})

        def update(self, n: float = 1) -> None:
            if cancelled.is_set():
                raise CancelledError
            self.n: float = self.n + n
            done[0] = max(done[0], min(self.n / (self.total or DEFAULT_BYTES), 1))

    def fetch() -> None:
        try:
            hf_hub_download(name, CONFIG, tqdm_class=Bar)
            done[0] = 0
            outcome.set_result(Path(hf_hub_download(name, WEIGHTS, tqdm_class=Bar)).parent)
        except BaseException as error:  # for the waiting thread to raise
            outcome.set_exception(error)

    threading.Thread(target=fetch, name="teamseg-download", daemon=True).start()
    try:
        reported = 0.0
        while not wait([outcome], HEARTBEAT).done:
            reported = max(reported, done[0] * (done[0] < 1))
            progress(reported)
    finally:
        cancelled.set()
    try:
        return outcome.result()
    except (errors.RepositoryNotFoundError, errors.RemoteEntryNotFoundError, ValueError) as error:
        raise InputError(
            f"There is no folder {name}, and the Hugging Face hub offers no network of that name "
            f"with {CONFIG} and {WEIGHTS}. Check the name; the default is {DEFAULT}."
        ) from error
    except Exception as error:  # each of the hub's transports has errors of its own
        raise InputError(
            f"The network {name} is not on this computer, and could not be downloaded "
            f"({type(error).__name__}). Check the connection and the free space, and try again. "
            f"Or copy its {CONFIG} and {WEIGHTS} into a folder, and choose that."
        ) from error

"""A folder from which a run can go on. It only ever records a gap-free run of indices."""

import contextlib
import hashlib
import json
import time
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from gpupsi import _version
from gpupsi._analysis.compatibility import SKIPPING_FORMAT
from gpupsi._errors import GpupsiError, ModelError
from gpupsi._model.chain import Chain
from gpupsi._model.derived import summed
from gpupsi._model.model import Model
from gpupsi._runs.atomic import is_claimed, replacing, writing
from gpupsi._runs.options import Options, seed_or_fresh
from gpupsi._runs.provenance import check_format, provenance
from gpupsi._types import Array

_SAVE_SECONDS = 2.0  # little to lose, and a save takes milliseconds


def _no_meaning(_: Model) -> None:
    return None


def _is_same(earlier: Model, model: Model, meaning: Callable[[Model], object]) -> bool:
    def content(each: Model) -> object:
        return each._network, {name: summed(measure) for name, measure in each._measures.items()}

    try:
        return content(earlier) == content(model) and meaning(earlier) == meaning(model)
    except ModelError:
        return False


class Checkpoint:
    """`state` is JSON data for the caller to fill. Without a folder, nothing is stored.

    A folder is locked until `close`, as two runs would mix their progress.
    """

    def __init__(
        self,
        options: Options,
        model: Model | Chain,
        task: dict[str, Any],
        meaning: Callable[[Model], object] = _no_meaning,
    ) -> None:
        """`task` holds whatever else decides the result, and `meaning` gives what the task makes of a
        network, such as its measures' code in order. Without a seed, a stored one is taken."""
        self.folder = None if options.checkpoint is None else Path(options.checkpoint)
        self.seed, self.state = seed_or_fresh(options.seed), dict[str, Any]()
        self._due, self._held = 0.0, contextlib.ExitStack()
        if self.folder is None:
            return
        self._file, task = self.folder / "state.json", json.loads(json.dumps(task))
        with contextlib.ExitStack() as held:
            with writing(self.folder):
                self.folder.mkdir(exist_ok=True)
                if is_claimed(held.enter_context((self.folder / "lock").open("ab"))):
                    raise GpupsiError(
                        f"{self.folder}: another run is using this checkpoint. Wait for it, or name another "
                        "folder."
                    )
            least_format, first_model = SKIPPING_FORMAT if options.skip else 1, {}
            if self._file.exists():
                stored = self._read()
                least_format = stored["format"]
                self.seed, self.state = stored["seed"] if options.seed is None else self.seed, stored["state"]
                self._compare(stored, model, task, meaning)
                # A sweep's models are only compared at the points in hand, so the others go by the first.
                first_model = {"model": stored["model"]} if "model" in stored else {}
            self._header = {**provenance(model, self.seed, least_format), **first_model, "task": task}
            self.save()
            self._held = held.pop_all()

    def require_format(self, least: int) -> None:
        """So that a reader which does not know the run's method will not resume it."""
        if self.folder is not None:
            self._header["format"] = max(self._header["format"], least)

    def close(self) -> None:
        self._held.close()

    def _read(self) -> dict[str, Any]:
        try:
            stored: dict[str, Any] = json.loads(self._file.read_bytes())
            check_format(stored, self._file)
            if stored.pop("crc32") != _checksum(stored):
                raise ValueError("its checksum is wrong")
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise self.damaged(error) from error
        return stored

    def damaged(self, error: object) -> GpupsiError:
        return GpupsiError(
            f"{self.folder}: this checkpoint is damaged, or is not one ({error}). Name another folder."
        )

    def _compare(
        self,
        stored: dict[str, Any],
        model: Model | Chain,
        task: dict[str, Any],
        meaning: Callable[[Model], object],
    ) -> None:
        recorded = {"choice of skip": False} | stored["task"]
        pairs = {
            "event stream": (stored["stream"], _version.STREAM_VERSION),
            "seed": (stored["seed"], self.seed),
            # A stored task that lacks a key did not depend on it, or cannot tell any more.
            **{key: (recorded.get(key, value), value) for key, value in task.items()},
        }
        differences = [f"{key} ({old}, not {new})" for key, (old, new) in pairs.items() if old != new]
        if isinstance(model, Chain):
            same = stored.get("chain", {}).get("sha256") == model._digest()
        else:
            same = "model" in stored and _is_same(
                Model(**stored["model"]), model, _no_meaning if differences else meaning
            )
        if differences or not same:
            other = differences[0] if same else "model, or has its measures in another order"
            raise GpupsiError(
                f"{self.folder}: this checkpoint is of another {other}. "
                "Repeat the original run to resume it, or name another folder."
            )

    def save(self) -> None:
        if self.folder is not None:
            content = {**self._header, "state": self.state}
            with replacing(self._file) as file:
                file.write(json.dumps({**content, "crc32": _checksum(content)}).encode())
            self._due = time.monotonic() + _SAVE_SECONDS

    @contextlib.contextmanager
    def keeping(self, update: Callable[[], None]) -> Iterator[Callable[[], None]]:
        """Gives a function to call after each part. `update` brings `state` up to date before a save."""

        def save(when_due: bool = True) -> None:
            if self.folder is not None and (not when_due or time.monotonic() > self._due):
                update()
                self.save()

        try:
            yield save
        except BaseException:
            with contextlib.suppress(GpupsiError):  # the first failure is the one to report
                save(when_due=False)
            raise
        save(when_due=False)


def _checksum(content: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(content).encode())


def outcome_settings(options: Options, rewards: Array | None) -> dict[str, Any]:
    """What decides a result besides the model and the seed: a chain's rewards, and how bounds are found."""
    settings = options.settings
    bounds = (
        [settings.max_horizon, settings.split_states, options.phase_sets]
        if settings.accept_unfinished
        else None
    )
    digest = None if rewards is None else hashlib.sha256(rewards.astype("<f8").tobytes()).hexdigest()
    return {"rule for unfinished samples": bounds, "reward": digest, "choice of skip": options.skip}

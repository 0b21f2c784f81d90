"""The `wandb.*` keys."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from convexnet.settings import Settings, setting


@dataclass
class Tracking(Settings):
    section: ClassVar[str] = "wandb"

    mode: str = setting("auto", among=("auto", "online", "offline", "disabled"))
    project: str = "convexnet"
    entity: str | None = None
    group: str | None = None
    name: str | None = None  # type: ignore[assignment,misc]
    tags: list | None = None

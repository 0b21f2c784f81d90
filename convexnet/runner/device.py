"""The `device=` group."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from convexnet.settings import Settings, setting

if TYPE_CHECKING:
    import torch


@dataclass
class Device(Settings):
    """The device, precision and threads of a run. The type `auto` is CUDA if there is one, else the
    CPU; MPS has no float64, so it must be asked for."""

    section: ClassVar[str] = "device"

    type: str = setting("cpu", among=("cpu", "cuda", "mps", "auto"))
    dtype: str = setting("auto", among=("auto", "float64", "float32"))
    threads: int | None = setting(None, least=1, most=4096)

    def resolve(self) -> tuple[str, torch.dtype]:
        if self.type == "mps":
            # MPS lacks parts of torch.linalg. PyTorch reads this when it is imported.
            os.environ.setdefault("PYTORCH_ENABLE_MPS_FALLBACK", "1")
        # Threads that spin while they wait would take the cores from a second run.
        os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
        import torch

        from convexnet.bodies.device import placed

        name = self.type
        if name == "auto":
            name = "cuda" if torch.cuda.is_available() else "cpu"
        single = self.dtype == "float32" or (name == "mps" and self.dtype == "auto")
        return name, placed(name, torch.float32 if single else torch.float64).dtype

    def claim(self) -> None:
        """Give PyTorch its threads, which a search takes for its number of cores."""
        import torch

        from convexnet import threads

        threads.limit_blas()
        count = min(self.threads or torch.get_num_threads(), threads.allowed())
        if count != torch.get_num_threads():
            torch.set_num_threads(count)

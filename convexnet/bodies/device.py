"""The device and dtype that a user asks for, or why they cannot be had."""

import os
import sys
import warnings

import torch
from torch import Tensor

from convexnet.errors import InputError

_BUILDS = "https://pytorch.org/get-started/locally"
_FIRST_DRIVER = {"11": 450, "12": 525, "13": 580}
"""The oldest NVIDIA driver that runs each major release of CUDA."""


def placed(device: torch.device | str, dtype: torch.dtype) -> Tensor:
    """Return a zero that carries the device and the dtype."""
    if dtype not in (torch.float64, torch.float32):
        raise InputError(f"dtype must be torch.float64 or torch.float32, not {dtype!r}")
    try:
        place = torch.device(device)
    except (RuntimeError, TypeError):
        raise InputError(f"device cannot be {device!r}; use cpu, cuda, cuda:1 or mps") from None
    if place.type == "cuda" and (reason := _why_no_cuda(place.index or 0)):
        raise InputError(f"device={place}: {reason}, or use device=cpu")
    if place.type == "mps" and not torch.backends.mps.is_available():
        raise InputError(
            f"device=mps: PyTorch {torch.__version__} finds no Apple GPU here; use device=cpu"
        )
    if place.type == "mps" and dtype == torch.float64:
        raise InputError("device=mps has no float64; set the dtype to float32, or use device=cpu")
    return torch.zeros((), device=place, dtype=dtype)


def _why_no_cuda(index: int) -> str | None:
    # PyTorch tells of a driver that is too old in a warning.
    with warnings.catch_warnings(record=True) as complaints:
        warnings.simplefilter("always")
        count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if index < count:
        return None
    if count:
        return f"PyTorch finds {count} CUDA device(s), counted from 0; choose one of them"
    if sys.platform == "darwin":
        return f"PyTorch {torch.__version__} has no CUDA on macOS; try device=mps"
    installed, cuda = f"PyTorch {torch.__version__}", torch.version.cuda
    if not cuda and not torch.version.hip:
        return (
            f"{installed} is a CPU-only build; run pip uninstall torch and install a build for "
            f"the CUDA version that nvidia-smi shows, or an older one ({_BUILDS})"
        )
    build = f"CUDA {cuda}" if cuda else f"ROCm {torch.version.hip}"
    found = f"{installed} is built for {build} but finds no GPU"
    if complaints:
        found += f" ({' '.join(str(complaints[0].message).split()).split('. ')[0]})"
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        found += f", with CUDA_VISIBLE_DEVICES={visible!r}"
    if not cuda:
        return f"{found}; check that rocm-smi lists one"
    first = _FIRST_DRIVER.get(cuda.partition(".")[0])
    driver = f"driver {first} or newer" if first else f"a driver for CUDA {cuda}"
    return (
        f"{found}; nvidia-smi must list one (on Slurm, ask with hydra.launcher.gpus_per_node=1) "
        f"and show {driver}; with an older driver, install a build for an older CUDA ({_BUILDS})"
    )

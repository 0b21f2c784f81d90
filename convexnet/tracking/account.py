"""Whether to log, and where, by wandb's own reading of its environment, settings and login."""

from typing import Any


def chosen_mode(wandb: Any) -> str:
    """Return `disabled`, `offline`, `online` or `logged out`, without asking the server."""
    mode = wandb.setup().settings.mode
    if mode == "disabled":
        return "disabled"
    if mode in ("offline", "dryrun"):
        return "offline"
    return "online" if wandb.login(verify=False, prompt=False) else "logged out"

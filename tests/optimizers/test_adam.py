import pytest
import torch

import convexnet as cn
from convexnet.optimizers.driver import Iterate


@pytest.mark.parametrize("schedule", ["constant", "cosine", "linear", "exponential"])
def test_the_steps_are_those_of_pytorch(schedule):
    def loss(x):
        return (x - torch.arange(3.0)).pow(4).sum()

    keys = {"lr": 0.1, "betas": (0.8, 0.95), "eps": 1e-6, "weight_decay": 0.05}
    end = {} if schedule == "constant" else {"final_lr": 0.01}
    x = torch.tensor([3.0, -1.0, 0.5], dtype=torch.float64)
    method = cn.Adam(schedule=schedule, warmup=0, clip=5.0, **keys, **end)
    *_, last = method.iterates(cn.Objective(loss), Iterate(x, 0.0), 20)

    theirs = torch.optim.AdamW([x := x.clone().requires_grad_()], **keys)
    rates = torch.optim.lr_scheduler
    scheduler = {
        "constant": lambda: rates.ConstantLR(theirs, 1.0),
        "cosine": lambda: rates.CosineAnnealingLR(theirs, 20, 0.01),
        "linear": lambda: rates.LinearLR(theirs, 1.0, 0.1, 20),
        "exponential": lambda: rates.ExponentialLR(theirs, 0.1 ** (1 / 20)),
    }[schedule]()
    for _ in range(20):
        theirs.zero_grad()
        loss(x).backward()
        torch.nn.utils.clip_grad_norm_(x, 5.0)
        theirs.step()
        scheduler.step()
    torch.testing.assert_close(last.x, x.detach(), rtol=1e-6, atol=0)


def test_the_rate_rises_during_the_warm_up():
    method = cn.Adam(schedule="constant", warmup=4)
    assert [method.factor(step, 9) for step in (1, 2, 4, 9)] == [0.25, 0.5, 1, 1]


@pytest.mark.parametrize(
    "keys",
    [
        {"betas": [0.9]},
        {"betas": [0.9, 1]},
        {"betas": 0.9},
        {"schedule": "constant", "final_lr": 1},
    ],
)
def test_bad_keys_are_refused(keys):
    with pytest.raises(cn.InputError, match="optimizer"):
        cn.Adam(**keys)

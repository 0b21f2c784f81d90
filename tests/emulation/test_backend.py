"""The emulated device is as strict as CUDA, and no stricter."""

import contextlib
import copy

import numpy as np
import pytest
import torch

from tests.emulation.helper import GPU, emulated

# Each takes a positive definite matrix on the device, and the same on the CPU.
REFUSED = {
    "sum": lambda a, h: a + h,
    "sum with one element": lambda a, h: a + h[0, :1],
    "sum into a CPU number": lambda a, h: h[0, 0].add_(a[0, 0]),
    "out= on the CPU": lambda a, h: torch.mul(a, a, out=h),
    "product": lambda a, h: h @ a,
    "cat": lambda a, h: torch.cat([a, h]),
    "stack of numbers": lambda a, h: torch.stack([a[0, 0], h[0, 0]]),
    "where": lambda a, h: torch.where(h > 1, a, a),
    "solve": lambda a, h: torch.linalg.solve(a, h),
    "device index": lambda a, h: h[a.argmax(0)],
    "index_select": lambda a, h: a.index_select(0, h.argmax(0)),
    "index_add": lambda a, h: a.index_add(0, h.argmax(0), a),
    "CPU values": lambda a, h: a.index_put((a.argmax(0),), h),
    "numpy": lambda a, h: a.numpy(),
    "asarray": lambda a, h: np.asarray(a),
    "generator": lambda a, h: a.normal_(generator=torch.Generator()),
    "lstsq driver": lambda a, h: torch.linalg.lstsq(a, a, driver="gelsd"),
    "integer product": lambda a, h: a.long() @ a.long(),
}
# The number is that of the waits.
ACCEPTED = {
    "arithmetic": (0, lambda a, h: (a @ a).exp().sum(0)),
    "CPU number": (0, lambda a, h: h[0, 0] * a.mul_(h[0, 1])),
    "CPU index": (0, lambda a, h: a[h.argmin(0)]),
    "upload": (0, lambda a, h: h.to(a) + a.new_tensor(h.numpy()) + a.clone().copy_(h)),
    "factories": (0, lambda a, h: torch.eye(2, device=a.device) * torch.arange(2, device=a.device)),
    "write through a view": (0, lambda a, h: (a[0].zero_(), a)[1]),
    "layout in place": (0, lambda a, h: a[:1].t_().unsqueeze_(0) + 1),
    "out=": (0, lambda a, h: torch.mul(a, a, out=a.new_empty(0)) + 1),
    "conjugate": (0, lambda a, h: (a * 1j).conj().imag + 1),
    "deepcopy": (0, lambda a, h: (copy.deepcopy(a).zero_(), a)[1]),
    "gradient": (0, lambda a, h: torch.func.grad(lambda x: (x @ x).sin().sum())(a)),
    "inv_ex": (0, lambda a, h: torch.linalg.inv_ex(a)[0]),
    "inv": (1, lambda a, h: torch.linalg.inv(a)),
    "eigenvalues": (1, lambda a, h: torch.linalg.eigvalsh(a)),
    "item": (1, lambda a, h: a * a.max().item()),
    "branch": (1, lambda a, h: a if a.sum() > 0 else -a),
    "mask": (1, lambda a, h: a[a > 1]),
    "nonzero": (1, lambda a, h: a.nonzero()),
    "tolist": (1, lambda a, h: a.new_tensor(a.tolist())),
    "download": (2, lambda a, h: (a.cpu() + h.copy_(a)).to(a)),
}


def matrix():
    return torch.tensor([[2.0, 0.5], [0.5, 3.0]], dtype=torch.float64)


@pytest.mark.parametrize("name", REFUSED)
@emulated
def test_it_refuses_what_cuda_refuses(name):
    from tests.emulation.backend import watched

    REFUSED[name](matrix(), matrix())
    with pytest.raises((RuntimeError, TypeError)) as refusal, watched() as log:
        REFUSED[name](matrix().to(GPU), matrix())
    assert log.refusals[0].endswith(str(refusal.value))


@pytest.mark.parametrize("name", ACCEPTED)
@emulated
def test_it_accepts_the_rest_and_counts_the_waits(name):
    from tests.emulation.backend import watched

    waits, operation = ACCEPTED[name]
    with watched() as log:
        result = operation(matrix().to(GPU), matrix())
    assert (log.waits, str(result.device)) == (waits, GPU), (log.waits, result)
    torch.testing.assert_close(result.cpu(), operation(matrix(), matrix()))


@emulated
def test_a_refusal_is_not_lost_in_a_backward_pass_or_a_handler():
    from tests.emulation.backend import watched

    a = matrix().to(GPU).requires_grad_()
    a.register_hook(lambda gradient: gradient * matrix())
    with pytest.raises(RuntimeError, match="would have refused"), watched():
        a.sum().backward()
    with pytest.raises(RuntimeError, match="would have"), watched(), contextlib.suppress(TypeError):
        a.numpy()


@emulated
def fail_on_the_device():
    assert matrix().to(GPU).is_cpu, "as it should"


def test_a_failure_comes_back_and_the_backend_does_not():
    with pytest.raises(pytest.fail.Exception, match="as it should"):
        fail_on_the_device()
    with pytest.raises(RuntimeError, match="device string"):
        torch.device(GPU)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_itself_follows_these_tables():
    for operation in REFUSED.values():
        with pytest.raises((RuntimeError, TypeError)):
            operation(matrix().cuda(), matrix())
    for _, operation in ACCEPTED.values():
        result = operation(matrix().cuda(), matrix())
        torch.testing.assert_close(result.cpu(), operation(matrix(), matrix()))

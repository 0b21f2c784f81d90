"""Registers the device `mock`, which computes on the CPU under the rules of CUDA.

It shows that tensors are where they must be, and how often the host would wait for a GPU. It says
nothing of CUDA's rounding, memory or speed.
"""

import contextlib
import functools
import traceback
from dataclasses import dataclass, field

import torch
import torch.utils.checkpoint
from torch.utils import backend_registration

from tests.emulation.helper import GPU

backend_registration._setup_privateuseone_for_python_backend(GPU.partition(":")[0])
DEVICE, HOST = torch.device(GPU), torch.device("cpu")


def _names(text):
    return frozenset(text.split())


TRANSFERS = _names("_to_copy copy_ _copy_from")
SUBSCRIPTS = _names("index _unsafe_index index_put index_put_ _index_put_impl_")
TAKE_A_HOST_NUMBER = _names("where fill fill_ masked_fill masked_fill_ index_fill index_fill_")
BLAS = _names("mm bmm mv dot vdot addmm addmv addbmm baddbmm")
# The host needs a value, the size of the result, or the status of a cuSOLVER routine.
BLOCKING = _names(
    "_local_scalar_dense equal allclose nonzero masked_select _unique2 unique_dim "
    "unique_consecutive bincount repeat_interleave _linalg_check_errors _linalg_eigh linalg_eig "
    "_linalg_svd linalg_pinv linalg_lstsq linalg_matrix_exp"
)


@dataclass
class Log:
    """`waits` counts the times that the host stands still until the device has caught up."""

    waits: int = 0
    refusals: list[str] = field(default_factory=list)


_logs = []


@contextlib.contextmanager
def watched():
    """Yield a `Log` of the block, and fail at its end if a refusal was caught or put off."""
    _logs.append(log := Log())
    try:
        yield log
    finally:
        _logs.pop()
    if log.refusals:
        raise RuntimeError(f"CUDA would have refused this:\n{log.refusals[0]}")


def _wait():
    for log in _logs:
        log.waits += 1


def _refuse(error):
    _logs[-1].refusals.append("".join(traceback.format_stack(limit=12)) + str(error))
    # An exception in a backward pass would abort the process; `watched` raises it afterwards.
    if torch._C._current_graph_task_id() < 0:
        raise error


class Resident(torch.Tensor):
    """A tensor on the device. Its numbers are those of the CPU tensor `twin`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, twin):
        layout = {"strides": twin.stride(), "storage_offset": twin.storage_offset()}
        made = torch.Tensor._make_wrapper_subclass(
            cls, twin.shape, dtype=twin.dtype, device=DEVICE, **layout
        )
        torch._C._set_conj(made, twin.is_conj())
        torch._C._set_neg(made, twin.is_neg())
        made.twin = twin
        return made

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return _execute(operator, *args, **(kwargs or {}))

    # PyTorch does the following for CUDA tensors, but not for subclasses.

    def numpy(self, *, force=False):
        if not force:
            _refuse(TypeError(f"can't convert {GPU} device type tensor to numpy"))
        return self.detach().cpu().numpy()

    def tolist(self):
        return self.detach().cpu().tolist()

    def __format__(self, spec):
        return format(self.detach().cpu(), spec)

    def __repr__(self):
        return f"{self.twin} on {GPU}"

    def __deepcopy__(self, memo):
        if not self.is_leaf:
            raise RuntimeError("only graph leaves support the deepcopy protocol")
        clone = self.detach().clone()
        if isinstance(self, torch.nn.Parameter):
            return torch.nn.Parameter(clone, self.requires_grad)
        return clone.requires_grad_(self.requires_grad)


def _tensors(items):
    """The arguments of an operator are at most one list deep."""
    lists = (item if isinstance(item, list | tuple) else [item] for item in items)
    return [leaf for leaves in lists for leaf in leaves if isinstance(leaf, torch.Tensor)]


@functools.cache
def _outputs(operator):
    """Return the position and the name of each argument that an operator changes."""
    formal = enumerate(operator._schema.arguments)
    return [(n, a.name) for n, a in formal if a.alias_info and a.alias_info.is_write]


def _written(operator, args, kwargs):
    """Return the tensors that an operator changes."""
    outputs = _outputs(operator)
    return outputs and _tensors([args[n] if n < len(args) else kwargs.get(k) for n, k in outputs])


def _objection(operator, name, args, kwargs):
    """Return why CUDA would not run this, if it would not."""
    if name in TRANSFERS:
        return None
    if kwargs.get("generator") is not None:
        return "expected a generator of the device, but found one of the CPU"
    if name == "linalg_lstsq" and kwargs.get("driver") not in (None, "gels"):
        return "a driver other than gels is not supported"
    if name in BLAS and not (args[0].is_floating_point() or args[0].is_complex()):
        return "not implemented for integers"
    strays = [tensor for tensor in _tensors([*args, *kwargs.values()]) if tensor.is_cpu]
    if not strays or name.endswith("_like") or name.startswith("new_"):
        return None
    if name in SUBSCRIPTS:
        allowed = not args[0].is_cpu and not any(t.is_cpu and t.ndim for t in _tensors(args[2:]))
    else:
        plain = getattr(torch.ops.aten, name.removesuffix("_"), operator.overloadpacket)
        tags = [*operator.tags, *getattr(plain, operator._overloadname, operator).tags]
        allowed = torch.Tag.pointwise in tags or name in TAKE_A_HOST_NUMBER
        allowed &= all(stray.ndim == 0 for stray in strays)
        allowed &= not any(target.is_cpu for target in _written(operator, args, kwargs))
    return None if allowed else f"expected all tensors on the same device, but found {GPU} and cpu"


def _blocks(name, args, kwargs):
    if name == "_to_copy":
        return not args[0].is_cpu and kwargs.get("device") == HOST
    if name in TRANSFERS:
        return args[name == "_copy_from"].is_cpu
    if name in SUBSCRIPTS:
        return any(index.dtype == torch.bool and not index.is_cpu for index in _tensors(args[1]))
    return name in BLOCKING


def _lowered(leaf):
    if isinstance(leaf, Resident):
        return leaf.twin
    if isinstance(leaf, list | tuple):
        return [_lowered(item) for item in leaf]
    if isinstance(leaf, torch.Tensor) and not leaf.is_cpu:
        return torch.zeros(leaf.shape, dtype=leaf.dtype)  # A zero of autograd, which has no memory.
    return HOST if isinstance(leaf, torch.device) else leaf


def _execute(operator, *args, **kwargs):
    name = operator.overloadpacket.__name__
    if objection := _objection(operator, name, args, kwargs):
        _refuse(RuntimeError(f"{name}: {objection}"))
    if _blocks(name, args, kwargs):
        _wait()
    host_args, host_kwargs = _lowered(args), {key: _lowered(kwargs[key]) for key in kwargs}
    if name == "_copy_from":
        host_args[1].copy_(host_args[0])
        return args[1]
    if name == "linalg_lstsq":
        host_kwargs["driver"] = "gels"  # CUDA's only one, which takes full rank for granted.
    with _lazy_views():
        result = operator(*host_args, **host_kwargs)
    if kwargs.get("device") == HOST:
        return result
    targets = {id(_lowered(target)): target for target in _written(operator, args, kwargs)}
    for target in targets.values():
        _follow_twin(target)

    def raised(item):
        if isinstance(item, torch.Tensor):
            return targets[id(item)] if id(item) in targets else Resident(item)
        return type(item)(map(raised, item)) if isinstance(item, list | tuple) else item

    return raised(result)


@contextlib.contextmanager
def _lazy_views():
    """CPU kernels use conjugate and negative views, which are switched off in a Python kernel."""
    with torch._C._PreserveDispatchKeyGuard():
        torch._C._dispatch_tls_set_dispatch_key_excluded(torch._C.DispatchKey.Conjugate, False)
        torch._C._dispatch_tls_set_dispatch_key_excluded(torch._C.DispatchKey.Negative, False)
        yield


def _follow_twin(tensor):
    """`squeeze_` or `out=` may have changed the layout of the twin."""
    twin = _lowered(tensor)
    if (twin.shape, twin.stride()) != (tensor.shape, tensor.stride()):
        tensor.data = Resident(twin)


def _kernel(operator):
    return lambda *args, **kwargs: _execute(operator, *args, **kwargs)


# Operators that get no `Resident` arrive here. Factories need a kernel of their own, as PyTorch
# would otherwise compose them of `empty` and `resize_`.
_FACTORIES = _names(
    "empty.memory_format empty_strided zeros ones full scalar_tensor eye eye.m linspace logspace "
    "arange arange.start arange.start_step tril_indices triu_indices randperm _copy_from "
    "_efficientzerotensor"
)
_libraries = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
_libraries[0].fallback(_execute, "PrivateUse1")
for _factory in _FACTORIES:
    _packet, _, _overload = _factory.partition(".")
    _operator = getattr(getattr(torch.ops.aten, _packet), _overload or "default")
    _libraries[1].impl(_operator, _kernel(_operator), "PrivateUse1")

# The backend has no thread for backward passes. Checkpointing asks it about autocast, and would
# end a recomputation early by raising an exception.
torch.autograd.set_multithreading_enabled(False)
getattr(torch, DEVICE.type).get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
torch.utils.checkpoint._enable_checkpoint_early_stop = False

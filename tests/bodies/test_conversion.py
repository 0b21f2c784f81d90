"""Vectors, data and modules in whatever form a user holds them."""

import numpy as np
import pytest
import torch

import convexnet as cn
from convexnet.bodies.storage import moved

ROWS = np.array([[0.0, 0.0, 1.0], [0.6, 0.8, 0.0], [-2 / 3, 1 / 3, 2 / 3]])
FORMS = {
    "list": ROWS.tolist(),
    "array": ROWS,
    "reversed view": ROWS[::-1].copy()[::-1],
    "read-only": np.broadcast_to(ROWS, ROWS.shape),
    "float32": torch.tensor(ROWS).float(),
}
COMMON = "normals weingarten principal_curvatures mean_curvature gauss_curvature jacobian"
METHODS = [
    *((cn.GaugeBody, name) for name in f"{COMMON} inverse".split()),
    *((cn.SupportBody, name) for name in f"{COMMON} radii".split()),
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("kind", "name"), METHODS)
def test_boundary_methods_convert_their_argument(kind, name):
    method = getattr(kind(cn.SublinearNet(3)), name)
    for given in FORMS.values():
        torch.testing.assert_close(method(given), method(torch.tensor(ROWS)), rtol=0, atol=1e-6)
    torch.testing.assert_close(method([0, 0, 1]).flatten(), method(ROWS[:1]).flatten())
    assert getattr(kind(cn.SublinearNet(3, dtype=torch.float32)), name)(ROWS).dtype == torch.float32
    for wrong in ([[1, 0]], [[1, 0, 0], [1]], "up", None):
        with pytest.raises(cn.InputError, match="takes rows of 3"):
            method(wrong)


@pytest.mark.parametrize("kind", [cn.GaugeBody, cn.SupportBody])
def test_only_the_direction_of_u_counts(kind):
    body = kind(cn.SublinearNet(3))
    torch.testing.assert_close(body.normals(5 * ROWS), body.normals(ROWS))
    torch.testing.assert_close(body.weingarten(5 * ROWS), body.weingarten(ROWS))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
def test_points_may_be_a_tensor_with_a_graph(dtype):
    corners = torch.cartesian_prod(*[torch.tensor([-1.0, 0.0, 1.0], dtype=dtype)] * 2)
    points = 2 * corners.requires_grad_()
    assert cn.Fit(data=points).dim == 2
    assert cn.hull_of(points).volume().item() == pytest.approx(16)


class Ellipse(torch.nn.Module):
    """Holds tensors in every way that a module can."""

    def __init__(self):
        super().__init__()
        self.matrix = torch.nn.Parameter(torch.tensor([[1.0, 0.2], [0.0, 1.5]]))
        self.same = self.matrix
        self.frozen = torch.nn.Parameter(torch.eye(2), requires_grad=False)
        self.register_buffer("order", torch.tensor([1, 0]))
        self.plain = torch.eye(2)
        self.listed = [torch.eye(2, requires_grad=True) * 1]

    def forward(self, x):
        return (x[:, self.order] @ self.same @ self.frozen @ self.plain @ self.listed[0]).norm(
            dim=1
        )


def test_a_module_is_moved_as_a_copy():
    module = Ellipse()
    body = moved(cn.GaugeBody(module, dim=2), torch.zeros((), dtype=torch.float64))
    copy = body.network
    assert body.volume().item() == pytest.approx(np.pi / 1.5, rel=1e-12)
    assert copy.same is copy.matrix and copy.matrix.requires_grad and not copy.frozen.requires_grad
    assert {t.dtype for t in (module.matrix, module.plain, *module.listed)} == {torch.float32}


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_module_is_trained_in_the_dtype_asked_for_and_left_as_it_was(dtype):
    module = Ellipse()
    before = module.matrix.detach().clone()
    solution = cn.solve(cn.Isoperimetric(dim=2), init=cn.GaugeBody(module, dim=2), dtype=dtype)
    assert cn.Measurements(solution.body).diameter.item() == pytest.approx(
        2 * (solution.body.volume().item() / np.pi) ** 0.5, rel=1e-2
    )
    assert torch.equal(module.matrix, before) and module.matrix.grad is None

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from convexnet import SublinearNet, symmetry_group
from convexnet.networks.closed_form import centred_jet
from convexnet.networks.jacobian import residual_jacobian
from convexnet.networks.jet import autodiff_jet
from tests.oracles import directions

SYMMETRIES = [(None, False), ("dihedral3", False), ("dihedral3", True)]


def network(dim, symmetry=None, tied=False, **more):
    return SublinearNet(dim, 9, group=symmetry_group(symmetry, dim), tied=tied, **more)


@pytest.mark.parametrize("dim", [2, 3, 4, 7])
@pytest.mark.parametrize(("symmetry", "tied"), SYMMETRIES)
def test_closed_forms_and_their_gradients_match_autodiff(dim, symmetry, tied):
    net, u = network(dim, symmetry, tied, sharpness=5.0), torch.tensor(directions(30, dim))
    for fast, slow in zip(net.jet(u, 2), autodiff_jet(net, u, 2), strict=True):
        torch.testing.assert_close(fast, slow, rtol=1e-10, atol=1e-11)
        ours, theirs = (
            torch.autograd.grad(x.sin().sum(), [*net.parameters()], retain_graph=True)
            for x in (fast, slow)
        )
        torch.testing.assert_close(ours, theirs, rtol=1e-9, atol=1e-10)


def test_blocks_give_the_result_of_a_single_pass():
    net, u = SublinearNet(3, 700, sharpness=9.0), torch.tensor(directions(900, 3))
    fast, plain = net.jet(u, 2).hessian, net.beta * centred_jet(u, net.weight, 2).hessian
    torch.testing.assert_close(fast, plain)
    torch.testing.assert_close(
        *(torch.autograd.grad(x.square().sum(), net.weight) for x in (fast, plain))
    )


def test_the_hessian_of_a_very_sharp_network_stays_positive():
    hessian = SublinearNet(3, 20, sharpness=1e9).jet(torch.tensor(directions(500, 3)), 2).hessian
    assert torch.linalg.eigvalsh(hessian).min() > -1e-12


@given(st.integers(2, 6), st.integers(0, 999), st.floats(0.1, 300), st.floats(1e-3, 1e3))
def test_the_network_is_convex_and_homogeneous(dim, seed, sharpness, factor):
    net = SublinearNet(dim, 8 * dim, sharpness=sharpness, seed=seed)
    x, y = torch.tensor(np.random.default_rng(seed).standard_normal((2, 100, dim)))
    assert (net(x + y) <= net(x) + net(y) + 1e-12).all()
    torch.testing.assert_close(net(factor * x), factor * net(x))


@pytest.mark.parametrize("tied", [False, True])
def test_the_network_has_the_symmetry_of_its_group(tied):
    net, x = network(3, "icosahedral", tied), torch.tensor(directions(20, 3))
    torch.testing.assert_close(net(x @ net.group.mT), net(x).expand(60, -1))


@pytest.mark.parametrize(("symmetry", "tied"), SYMMETRIES)
def test_the_residual_jacobian_matches_autodiff(symmetry, tied):
    net, u = network(3, symmetry, tied), torch.tensor(directions(11, 3))

    def residual(jet):
        return jet.value * jet.gradient[:, 0] + jet.hessian.square().sum((1, 2))

    def of(weight, log_beta):
        return residual(SublinearNet.from_weights(weight, log_beta.exp(), net.group, tied).jet(u))

    _, by_weight, by_log_beta = residual_jacobian(net, u, 2, residual)
    expected = torch.autograd.functional.jacobian(of, (net.weight.detach(), net.log_beta.detach()))
    torch.testing.assert_close((by_weight.mT, by_log_beta), expected)


def test_weights_that_change_in_place_are_seen():
    u = torch.eye(2, dtype=torch.float64)
    network = SublinearNet.from_weights(torch.cat([u, -u]), 1.0)
    network.jet(u)
    network.weight.mul_(1000)
    assert torch.allclose(network.jet(u).value, network(u))

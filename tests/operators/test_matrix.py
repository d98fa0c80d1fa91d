import numpy as np
import pytest
import scipy.sparse
import torch

from sirf_hmc import InputError, MatrixOperator, adjoint_error
from tests.oracles import small_problem

MATRIX, _ = small_problem()
FORMS = [np.array, scipy.sparse.csr_matrix, scipy.sparse.coo_array, torch.tensor, lambda m: torch.tensor(m).to_sparse()]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_batched_products(form):
    operator, x = MatrixOperator(form(MATRIX), (3, 4)), np.random.default_rng(0).random((2, 5, 3, 4))
    y = x.reshape(2, 5, 12) @ MATRIX.T
    np.testing.assert_allclose(operator.forward(x), y)
    np.testing.assert_allclose(operator.adjoint(y), (y @ MATRIX).reshape(x.shape))
    assert adjoint_error(operator) < 1e-12


def test_autograd_is_right_to_second_order():
    operator = MatrixOperator(MATRIX, (3, 4))
    x = torch.linspace(1, 2, 24, dtype=torch.float64).view(2, 3, 4).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: operator(x).log(), x)
    assert torch.autograd.gradgradcheck(lambda x: operator(x).log(), x)


def test_tensors_stay_on_the_operators_device():
    operator = MatrixOperator(MATRIX, (12,), device="meta")
    assert operator.adjoint(operator.forward(np.ones(12))).device.type == "meta"


def test_adjoint_test_catches_a_wrong_adjoint():
    class Flipped(MatrixOperator):
        def back_project(self, y):
            return super().back_project(y).flip(0)

    assert adjoint_error(Flipped(MATRIX)) > 1e-2


def test_wrong_shapes_are_named():
    with pytest.raises(InputError, match="12 columns"):
        MatrixOperator(MATRIX, (5, 5))
    with pytest.raises(InputError, match="needs 3x4"):
        MatrixOperator(MATRIX, (3, 4)).forward(np.ones(12))

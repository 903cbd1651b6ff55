"""The divergences of `opd` and `sdpo` against TRL's own functions. `make test-long` brings TRL."""

import pytest
import torch

from egrsd_ds.head.output import Head

pytestmark = pytest.mark.long


def assert_same(found, expected, hidden):
    gradients = [torch.autograd.grad(loss, hidden)[0] for loss in (found, expected)]
    assert found.item() == pytest.approx(expected.item(), rel=1e-4)
    assert (gradients[0] - gradients[1]).norm() < 1e-4 * gradients[1].norm()


@pytest.fixture
def tensors():
    """The student's and a wider teacher's hidden states, and their output matrices."""
    generator = torch.Generator().manual_seed(0)
    shapes = (30, 16), (30, 24), (500, 16), (500, 24)
    student, *rest = (0.7 * torch.randn(shape, generator=generator) for shape in shapes)
    return student.requires_grad_(), *rest


@pytest.mark.parametrize(("kind", "beta"), [("reverse_kl", 1.0), ("forward_kl", 0.0), ("jsd", 0.3)])
def test_opd_is_the_distillation_trainers_loss(kind, beta, tensors):
    trl = pytest.importorskip("trl.trainer.distillation_trainer")
    student, teacher, own, theirs = tensors
    mask = torch.ones(1, len(student))
    expected = trl._chunked_divergence_loss(student[None], teacher[None], own, theirs, mask, beta)[
        0
    ]
    found = Head(own).divergence(student, teacher, Head(theirs), kind=kind, beta=beta).mean()
    assert_same(found, expected, student)


def test_sdpo_is_its_trainers_loss_over_full_logits(tensors):
    trl = pytest.importorskip("trl.experimental.sdpo.loss_utils")
    student, teacher, own, _ = tensors
    logits = student @ own.T, teacher[:, :16] @ own.T
    expected = trl.compute_full_logit_self_distillation_loss(*logits, distillation_alpha=0.5).mean()
    assert_same(
        Head(own).divergence(student, teacher[:, :16], kind="jsd").mean(), expected, student
    )

"""Each expected value is worked out with plain loops from its paper's formula."""

from itertools import permutations, product
from math import exp, factorial, log

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import norm
from scipy.linalg import fractional_matrix_power
from scipy.special import huber, softmax
from scipy.stats import entropy

from omni_fm.extension import Batch, WindowShape, registry
from omni_fm.extension.options import Choice
from omni_fm_align import adaptation, distillation
from omni_fm_align.adaptation import Outputs
from omni_fm_align.euclidean import whitening_matrix
from omni_fm_align.networks import ResizeNet
from omni_fm_align.objectives import TARGET, Transfer

random = np.random.default_rng(0)
# Tokens of three positions and two maps, embeddings, and logits of three classes.
A, B = (Outputs(*(random.normal(size=(4, *s)) for s in [(3, 2), (5,), (3,)])) for _ in "ab")
CLASSES = np.array([0, 2, 0, 0])
N = range(4)


def tensors(outputs):
    return Outputs(*(torch.tensor(values, dtype=torch.float32) for values in outputs))


def kernel(source, target):
    points = [*source, *target]
    usual = np.mean([norm(x - y) ** 2 for x, y in permutations(points, 2)])
    return np.array(
        [
            [
                np.mean([exp(-(norm(x - y) ** 2) / (usual * 2.0**k)) for k in range(-2, 3)])
                for y in points
            ]
            for x in points
        ]
    )


def unbiased(k):
    within = np.mean([k[i, j] + k[4 + i, 4 + j] for i, j in permutations(N, 2)])
    return within - 2 * np.mean([k[i, 4 + j] for i, j in product(N, N)])


def weighted(k, source, target):
    return sum(
        source[i] * source[j] * k[i, j]
        + target[i] * target[j] * k[4 + i, 4 + j]
        - 2 * source[i] * target[j] * k[i, 4 + j]
        for i, j in product(N, N)
    )


def unit(x):
    return x / norm(x)


def mmd():
    return weighted(kernel(A.embedding, B.embedding), [1 / 4] * 4, [1 / 4] * 4)


def dan():
    return unbiased(kernel(A.embedding, B.embedding))


def jan():
    predictions = kernel(softmax(A.logits, axis=1), softmax(B.logits, axis=1))
    return unbiased(kernel(A.embedding, B.embedding) * predictions)


def dsan():
    k, p = kernel(A.embedding, B.embedding), softmax(B.logits, axis=1)
    first = weighted(k, [1 / 3, 0, 1 / 3, 1 / 3], p[:, 0] / p[:, 0].sum())
    return (first + weighted(k, [0, 1, 0, 0], p[:, 2] / p[:, 2].sum())) / 2


def mcc():
    p = softmax(B.logits / 2.5, axis=1)
    w = np.array([1 + exp(-entropy(row)) for row in p])
    c = [[p[:, j] @ np.diag(4 * w / w.sum()) @ p[:, k] for k in range(3)] for j in range(3)]
    return sum(c[j][k] / sum(c[j]) for j, k in permutations(range(3), 2)) / 3


def at():
    def attention(tokens):
        return unit(tokens[:, 0] ** 2 + tokens[:, 1] ** 2)

    return np.mean([norm(attention(A.tokens[i]) - attention(B.tokens[i])) for i in N])


def nst():
    """With this kernel, the MMD is the distance between the positions' Gram matrices."""

    def gram(tokens):
        return sum(np.outer(unit(column), unit(column)) for column in tokens.T) / 2

    return np.mean([norm(gram(A.tokens[i]) - gram(B.tokens[i])) ** 2 for i in N])


def sp():
    a, b = (np.array([unit(x.embedding @ row) for row in x.embedding]) for x in (A, B))
    return norm(a - b) ** 2 / 4**2


def rkd():
    def distances(x):
        lengths = np.array([norm(x[i] - x[j]) for i, j in permutations(N, 2)])
        return lengths / lengths.mean()

    def angles(x):
        return np.array([unit(x[i] - x[j]) @ unit(x[k] - x[j]) for i, j, k in permutations(N, 3)])

    a, b = A.embedding, B.embedding
    return huber(1, distances(a) - distances(b)).mean() + 2 * huber(1, angles(a) - angles(b)).mean()


def pkt():
    def affinities(x, i):
        return [(unit(x[i]) @ unit(x[j]) + 1) / 2 for j in N if j != i]

    return np.mean([entropy(affinities(A.embedding, i), affinities(B.embedding, i)) for i in N])


def cc():
    def k(x, i, j):
        dot = unit(x[i]) @ unit(x[j])
        return sum(exp(-0.8) * 0.8**p / factorial(p) * dot**p for p in range(3))

    return np.mean([(k(A.embedding, i, j) - k(B.embedding, i, j)) ** 2 for i, j in product(N, N)])


def adapter(name, **options):
    choice = registry.resolve("adapter", Choice(name=name, **options), "here")
    return registry.build("adapter", choice)


@pytest.mark.parametrize(
    ("name", "formula"), [("msa", mmd), ("dan", dan), ("jan", jan), ("dsan", dsan), ("mcc", mcc)]
)
def test_each_adapter_adapts_by_its_formula(name, formula):
    loss = adapter(name).terms.adaptation_loss(tensors(A), tensors(B), torch.from_numpy(CLASSES))
    assert float(loss) == pytest.approx(formula(), rel=1e-4)


@pytest.mark.parametrize("formula", [at, nst, sp, rkd, pkt, cc])
def test_each_adapter_distils_by_its_formula(formula):
    loss = adapter(formula.__name__).terms.distillation_loss
    assert float(loss(tensors(A), tensors(B))) == pytest.approx(formula(), rel=1e-4)
    # The two paths are equal when training begins.
    same = Outputs(*(values.requires_grad_() for values in tensors(A)))
    slopes = torch.autograd.grad(loss(same, same), same, materialize_grads=True)
    assert all(slope.abs().max() < 1e-3 for slope in slopes)


def test_the_distillation_of_msa_is_equation_5():
    p, q = softmax(A.logits / 3, axis=1), softmax(B.logits / 3, axis=1)
    expected = np.mean([9 * sum(p[i, c] * log(p[i, c] / q[i, c]) for c in range(3)) for i in N])
    loss = adapter("msa", temperature=3).terms.distillation_loss(tensors(A), tensors(B))
    assert float(loss) == pytest.approx(expected, rel=1e-4)


def test_shot_maximises_information_and_labels_by_centroids():
    p = softmax(A.logits, axis=1)
    expected = np.mean([entropy(row) for row in p]) - entropy(p.mean(axis=0))
    assert float(adaptation.information_maximisation_loss(tensors(A).logits)) == pytest.approx(
        expected, rel=1e-4
    )
    # The third window is predicted as class 1, and lies among those of class 0.
    embeddings = torch.tensor([[1, 0.1], [2, 0], [1, -0.1], [0, 1], [0.1, 3]])
    logits = torch.tensor([[3.0, 0], [3, 0], [0, 0.5], [0, 3], [0, 3]])
    assert adaptation.label_by_nearest_centroid(embeddings, logits).tolist() == [0, 0, 0, 1, 1]


def network(method, counts):
    torch.manual_seed(0)
    choice = Choice(name="eegnet", preset="tiny", dropout=0, microvolts=30)
    shape = WindowShape(method.bridge(counts, None), 64, 64)
    encoder = registry.build("encoder", registry.resolve("encoder", choice, "here"), shape)
    classifier = method.build(encoder, 2)
    for parameter in classifier.encoder.resize.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    return classifier


def test_the_loss_of_msa_is_equation_6():
    msa = adapter("msa", distillation=3, adaptation=0.5)
    classifier = network(msa, [2, 5])
    objective = Transfer(classifier, msa.terms)
    classifier.head.weight.data *= 50
    classifier.eval()  # so that batch norm treats each window alone
    source, target, sfreqs = 30 * torch.randn(6, 2, 64), 30 * torch.randn(6, 5, 64), torch.ones(6)
    classes = torch.tensor([0, 1] * 3)
    batch = Batch(source, sfreqs, sfreqs, classes, {TARGET: Batch(target, sfreqs, sfreqs)})

    def outputs(signals):
        embedding = classifier.encoder.embed(signals, sfreqs)
        return Outputs(None, embedding, classifier.classify(embedding))

    expected = (
        torch.nn.functional.cross_entropy(outputs(source).logits, classes)
        + 3 * distillation.kd(outputs(target), outputs(target[:, :2]), 4)
        + 0.5 * adaptation.mmd(outputs(source), outputs(target), classes)
    )
    loss = objective(batch)
    assert loss.scalars["distillation"] > 1e-4
    torch.testing.assert_close(loss.value, expected)


def covariance(windows):
    return np.mean([np.atleast_2d(np.cov(window, bias=True)) for window in windows], axis=0)


def mixed(channels, rank, seed=0):
    random = np.random.default_rng(seed)
    mixing = np.linalg.qr(random.normal(size=(channels, rank)))[0] * random.uniform(5, 200, rank)
    return (mixing @ random.normal(size=(40, rank, 64)) + 500).astype(np.float32), mixing


@given(st.integers(1, 24), st.integers(0, 3), st.integers(0, 99))
def test_the_mean_covariance_becomes_the_identity_on_its_range(channels, lacking, seed):
    windows, mixing = mixed(channels, max(1, channels - lacking), seed)
    matrix = whitening_matrix(lambda: np.array_split(windows, 3), 1000)
    projection = mixing @ np.linalg.pinv(mixing)
    np.testing.assert_allclose(covariance(matrix @ windows), projection, atol=1e-4)


def test_a_huge_artifact_does_not_count_unless_asked():
    windows, _ = mixed(5, 5)
    spoilt = windows[:30].copy()
    spoilt[:, 2, 10] = 1e7
    expected = fractional_matrix_power(covariance(windows), -0.5)
    np.testing.assert_allclose(
        whitening_matrix(lambda: [spoilt, windows], 1000), expected, atol=1e-7
    )
    as_published = whitening_matrix(lambda: [spoilt, windows], None)
    assert np.isfinite(as_published).all()
    assert as_published[2, 2] < expected[2, 2] / 1000
    assert not whitening_matrix(lambda: [np.ones((3, 2, 8))], 1000).any()


@pytest.mark.parametrize(("inputs", "outputs"), [(23, 16), (16, 23), (1, 16), (16, 1), (3, 2)])
def test_resize_net_begins_as_the_selection_of_channels(inputs, outputs):
    signals = 30 * torch.randn(2, inputs, 20, generator=torch.Generator().manual_seed(0))
    expected = signals.repeat(1, outputs, 1)[:, :outputs]
    torch.testing.assert_close(ResizeNet(inputs, outputs)(signals), expected)


def test_windows_of_different_channels_share_a_batch_as_if_alone():
    classifier = network(adapter("msa", channels=4), [1, 4, 7]).eval()
    windows = [30 * torch.randn(1, count, 64) for count in (7, 1, 4, 7, 5)]
    padded = torch.full((5, 7, 64), torch.nan)
    for row, window in zip(padded, windows, strict=True):
        row[: window.shape[1]] = window[0]
    alone = torch.cat([classifier(window, torch.ones(1)) for window in windows])
    torch.testing.assert_close(classifier(padded, torch.ones(5)), alone)
    assert not torch.allclose(classifier(windows[0][:, :4], torch.ones(1)), alone[0], atol=1e-3)

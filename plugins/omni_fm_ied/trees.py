"""Provide the adapter ``ied-lgbm``: LightGBM on the embeddings of a frozen encoder.

This is the classifier of the interictal discharge detector of Falach et al. (2024). LightGBM has
its default settings, and the two classes are balanced by under-sampling the larger one. The fitted
trees are copied into tensors, so the result is saved and run like any other torch model.

An adapter fits an encoder to a classification task. ``Fitting`` holds the data to fit on.
``fitting.train`` is the labelled training windows, and its ``targets`` are their classes as
numbers.
"""

from typing import Any

import lightgbm
import numpy as np
import torch
from torch import Tensor, nn

from omni_fm.extension import Adapter, Classifier, Encoder, Fitting, InputError
from omni_fm_ied import TreeOptions

_MAX_SHAP_WINDOWS = 5000
_MAX_LISTED_FEATURES = 20


class TreeClassifier(Classifier):
    """A frozen encoder, followed by boosted decision trees for two classes.

    The trees are stored in four tables of shape (n_trees, n_nodes). Node 0 is the root. A leaf has
    an infinite threshold and is its own left child, so a window that reaches a leaf stays there.

    The inherited ``forward`` embeds the windows, and then calls ``classify``. The platform also
    calls ``classify`` directly, on embeddings that it has cached.

    Attributes
    ----------
    feature : Tensor
        The index of the embedding value that each node tests.
    threshold : Tensor
        A window goes to the right child if its value is above this, and to the left one otherwise.
    children_at : Tensor
        The index of each node's left child. The right child has the next index.
    value : Tensor
        What each leaf adds to the log-odds of the positive class.
    """

    feature: Tensor
    threshold: Tensor
    children_at: Tensor
    value: Tensor

    def __init__(self, encoder: Encoder, options: TreeOptions) -> None:
        super().__init__(encoder, 2)
        self.max_depth = options.leaves - 1
        n_nodes = 2 * options.leaves - 1
        shape = (options.trees, n_nodes)
        # Every node starts as a leaf with the value 0.
        self.register_buffer("feature", torch.zeros(shape, dtype=torch.int64))
        self.register_buffer("threshold", torch.full(shape, torch.inf, dtype=torch.float64))
        self.register_buffer("children_at", torch.arange(n_nodes).repeat(options.trees, 1))
        self.register_buffer("value", torch.zeros(shape))
        # The head is fixed: the first logit is 0, and the second is the sum over the trees.
        self.head = nn.Linear(options.trees, 2, bias=False)
        self.requires_grad_(False)
        self.head.weight.copy_(torch.tensor([[0.0], [1.0]]))

    def copy_trees(self, booster: lightgbm.Booster) -> None:
        """Fill the tables with the trees of a fitted LightGBM model."""
        for tree_index, tree in enumerate(booster.dump_model()["tree_info"]):
            # Children are appended during the loop, which numbers the nodes breadth first.
            nodes: list[dict[str, Any]] = [tree["tree_structure"]]
            for node_index, node in enumerate(nodes):
                if "leaf_value" in node:
                    self.value[tree_index, node_index] = node["leaf_value"]
                    continue
                self.feature[tree_index, node_index] = node["split_feature"]
                self.threshold[tree_index, node_index] = node["threshold"]
                self.children_at[tree_index, node_index] = len(nodes)
                nodes += [node["left_child"], node["right_child"]]

    def classify(self, embeddings: Tensor) -> Tensor:
        """Map embeddings of shape (batch, dim) to logits of shape (batch, 2)."""
        features = embeddings.double().T  # (dim, batch)
        n_trees = len(self.feature)
        # The node that each window has reached in each tree. All move down one level at a time.
        nodes = self.feature.new_zeros(n_trees, len(embeddings))
        for _ in range(self.max_depth):
            tested_values = features.gather(0, self.feature.gather(1, nodes))
            goes_right = tested_values > self.threshold.gather(1, nodes)
            next_nodes = self.children_at.gather(1, nodes) + goes_right
            if next_nodes.equal(nodes):
                break
            nodes = next_nodes
        leaf_values = self.value.gather(1, nodes)
        return self.head(leaf_values.T)


class LightGBMAdapter(Adapter):
    """Fit boosted trees to the frozen encoder's embeddings, for a task with two classes.

    For each fold (one split of the data), fine-tuning calls ``build`` and then ``fit``. Loading a
    saved model calls only ``build``.
    """

    def __init__(self, options: TreeOptions) -> None:
        self.options = options

    def build(self, encoder: Encoder, classes: int) -> Classifier:
        """Freeze the encoder, and add empty trees."""
        if classes != 2:
            raise InputError(
                "The adapter ied-lgbm needs a task with two classes. Use such a task, for example "
                "ied, or choose another adapter."
            )
        return TreeClassifier(encoder, self.options)

    def fit(self, classifier: Classifier, fitting: Fitting) -> None:
        """Under-sample the training windows, fit the trees, and record the feature importances."""
        assert isinstance(classifier, TreeClassifier)
        targets = np.asarray(fitting.train.targets)
        rng = np.random.default_rng(fitting.seed)
        max_class_size = round(self.options.ratio * np.bincount(targets).min())
        negatives = rng.permutation(np.flatnonzero(targets == 0))[:max_class_size]
        positives = rng.permutation(np.flatnonzero(targets == 1))[:max_class_size]
        positions = np.sort(np.concatenate([negatives, positives]))

        features = fitting.embed(classifier.encoder, fitting.train.select(positions))
        settings = {
            "objective": "binary",
            "num_leaves": self.options.leaves,
            "seed": fitting.seed % 2**31,  # LightGBM takes a signed 32-bit seed
            "deterministic": True,
            "force_col_wise": True,
            "verbosity": -1,
        }
        dataset = lightgbm.Dataset(features, targets[positions])
        booster = lightgbm.train(settings, dataset, self.options.trees)
        if not booster.feature_importance().any():
            raise InputError(
                f"LightGBM finds no split in {len(positives):,} positive and {len(negatives):,} "
                "negative windows, because each leaf needs at least 20 windows. Mark more "
                "discharges, or raise adapter.ratio."
            )
        classifier.copy_trees(booster)

        shap_features = rng.permutation(features)[:_MAX_SHAP_WINDOWS]
        rows = _importance_table(booster, shap_features, classifier.encoder)
        fitting.record("SHAP importances on the training epochs", rows)


def _importance_table(
    booster: lightgbm.Booster, features: np.ndarray, encoder: Encoder
) -> list[dict[str, object]]:
    """List the features with the largest mean absolute SHAP value, the largest first."""
    contributions = np.asarray(booster.predict(features, pred_contrib=True))
    shap_values = contributions[:, :-1]  # the last column is the expected value, not a feature
    importances = abs(shap_values).mean(axis=0)
    # If the encoder does not name the values of its embedding, they are numbered.
    names = getattr(encoder, "names", range(len(importances)))
    return [
        {"feature": str(names[column]), "mean absolute log-odds": float(importances[column])}
        for column in np.argsort(-importances)[:_MAX_LISTED_FEATURES]
    ]

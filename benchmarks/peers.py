"""What people would use instead: k-means without strokes, and a random forest with them."""

import numpy as np
from skimage.feature import multiscale_basic_features
from sklearn.cluster import KMeans
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import napari_teamseg as teamseg
from napari_teamseg._api.image_cache import ImageCache
from napari_teamseg._base.boxes import whole
from napari_teamseg._base.progress import SILENT
from napari_teamseg._core.filters import enlarged
from napari_teamseg._core.pretrained.tokens import CELL, tokens_at
from napari_teamseg._image.source import Source


class Peers:
    """The forest is 50 trees on multiscale features, the approach of ilastik, Weka and APOC."""

    def __init__(self):
        self._last = None, None

    def segment(self, image, k, hints=None, seed=0):
        return self.fit([image], k, None if hints is None else [hints], seed)(image)

    def alternatives(self, image, k):
        return [self.segment(image, k)]

    def fit(self, images, k, hints=None, seed=0):
        """A function from an image to its labels, which count from 1."""
        if hints is None:
            pixels = [
                _values(image)[::5, ::5].reshape(-1, _values(image).shape[2]) for image in images
            ]
            means = KMeans(k, n_init=3, random_state=seed).fit(np.vstack(pixels))
            return lambda image: _predicted(means, _values(image)) + 1
        rows = [self._features(image)[own > 0] for image, own in zip(images, hints, strict=True)]
        forest = RandomForestClassifier(50, random_state=seed)
        forest.fit(np.vstack(rows), np.hstack([own[own > 0] for own in hints]))
        return lambda image: _predicted(forest, self._features(image))

    def _features(self, image):
        if self._last[0] is not image:
            found = multiscale_basic_features(
                _values(image), sigma_min=1, sigma_max=16, channel_axis=2
            )
            self._last = image, found
        return self._last[1]


class TokenPeer(Peers):
    """With strokes, a logistic regression on the pretrained network's tokens and nothing else."""

    def fit(self, images, k, hints=None, seed=0):
        if hints is None:
            return super().fit(images, k, hints, seed)
        model = teamseg.fit(images, k, hints=hints, pretrained=True)._data

        def tokens(image):
            """Of the image as the product would prepare it, so that only the learners differ."""
            cache = ImageCache(Source.open(image))
            cache.prepare(True, model.origin.offset, model.fit.revision, SILENT)
            cache.normalize(model.origin.reference, False, SILENT)
            return model.fit.network.describe(model.fit.encoder, cache.source.read(0), SILENT)

        rows = [
            tokens_at(tokens(image), (1, *own.shape), np.flatnonzero(own))
            for image, own in zip(images, hints, strict=True)
        ]
        regression = LogisticRegression(C=0.001, class_weight="balanced", max_iter=300)
        learner = make_pipeline(StandardScaler(), regression)
        learner.fit(np.vstack(rows), np.hstack([own[own > 0] for own in hints]))

        def labels(image):
            found = tokens(image)
            logs = learner.predict_log_proba(found.reshape(-1, found.shape[-1])).clip(-80)
            logs = np.ascontiguousarray(logs.T.reshape(-1, *found.shape[:3]), np.float32)
            best = enlarged(logs, CELL, whole((1, *image.shape[:2])))[:, 0].argmax(axis=0)
            return learner.classes_[best]

        return labels


def _values(image):
    return np.atleast_3d(image).astype(np.float32)


def _predicted(model, features):
    return model.predict(features.reshape(-1, features.shape[2])).reshape(features.shape[:2])

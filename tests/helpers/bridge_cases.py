"""The problems and checks that the tests of PyTorch and JAX on the CUDA kernels share."""

from numpy.testing import assert_allclose

import rectigauss as rg
import truth


def launches(events):
    return [event for event in events if event.kind in ("launch", "product")]


def everything(models, mean, std, corr, **options):
    single, deep, affine = models
    return (
        *rg.propagate(single, mean, std=std, corr=corr, **options),
        *rg.propagate(single, mean[:, None], std=std[:2], **options),
        *rg.budget(single, mean, corr, **options),
        *rg.propagate(deep, mean, std=0.2, approximate=True, **options),
        *rg.propagate(affine, mean, std=std, **options),
        *rg.relu_moments(mean, corr, **options),
        *rg.unit_moments(mean, std, single.activation[0], **options),
        rg.propagate(single, mean, std=std, cross=True, **options).cross_cov,
        rg.bvn_cdf(mean, std, 0.5, **options),
        rg.owens_t(mean.T, 2, **options),
    )


def problem(rng, activation="relu", p=40, dtype=float):
    shapes = (3, p, 2), (3, 2, 2, 2, 2), (3, 2)
    models = [truth.network(rng, *shape, activation=activation) for shape in shapes]
    corr = rg.Moments(None, truth.covariances(rng, 4, 3)).corr
    return models, [x.astype(dtype) for x in (rng.normal(size=(4, 3)), rng.random((4, 3)), corr)]


def assert_close(place, found, expected):
    for x, wanted in zip(map(place.get, found), expected, strict=True):
        assert x.dtype == wanted.dtype
        assert_allclose(x, wanted, atol=1e-12 if x.dtype == float else 1e-5, rtol=0)

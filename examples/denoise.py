"""Denoise a photograph: each 8 x 8 patch becomes the sum of a few of 256 cosines."""

import numpy as np
from matplotlib import pyplot
from sklearn.datasets import load_sample_image
from sklearn.feature_extraction.image import extract_patches_2d, reconstruct_from_patches_2d

import jaxl0

NOISE = 0.1

clean = load_sample_image("flower.jpg").mean(axis=2)[150:270, 250:370] / 255
noisy = clean + NOISE * np.random.default_rng(0).normal(size=clean.shape)
patches = extract_patches_2d(noisy, (8, 8)).reshape(-1, 64).T
waves = np.cos(np.outer(np.arange(8), np.arange(16)) * np.pi / 16)
dictionary = np.kron(waves, waves)

# A patch gets more cosines the more it varies beyond the noise, and a flat one gets none.
sizes = np.digitize(patches.std(axis=0) / NOISE, [1.05, 1.15, 1.3, 1.5, 1.75, 2.0])
codes = jaxl0.solve_each(jaxl0.least_squares(dictionary, patches, intercept=True), sizes)
coded = np.asarray(codes.predict(dictionary)).reshape(-1, 8, 8)
denoised = reconstruct_from_patches_2d(coded, clean.shape)

figure, axes = pyplot.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
pictures = {"original": clean, "noisy": noisy, "denoised": denoised}
for ax, (name, picture) in zip(axes, pictures.items(), strict=True):
    error = np.sqrt(np.mean((picture - clean) ** 2))
    print(f"{name:9} RMSE {error:.4f}")
    ax.imshow(picture, cmap="gray", vmin=0, vmax=1)
    ax.set_title(f"{name}, RMSE {error:.3f}" if error else name)
    ax.axis("off")
figure.savefig("denoise.png", dpi=90)

"""Image patches and a dictionary of cosines, coded by `solve_each` and by scikit-learn's OMP."""

import numpy as np

S = 8


def patches(count: int, side: int = 8) -> tuple[np.ndarray, np.ndarray]:
    """A dictionary of unit columns, four for each pixel, and a column for each centred patch."""
    from sklearn.datasets import load_sample_image
    from sklearn.feature_extraction.image import extract_patches_2d

    waves = np.cos(np.pi / (2 * side) * np.arange(side)[:, None] * np.arange(2 * side))
    waves -= waves.mean(axis=0) * (np.arange(2 * side) > 0)
    dictionary = np.kron(waves, waves)
    picture = load_sample_image("flower.jpg").mean(axis=2) / 255
    squares = extract_patches_2d(picture, (side, side), max_patches=count, random_state=0)
    Y = squares.reshape(count, -1).T
    return dictionary / np.linalg.norm(dictionary, axis=0), Y - Y.mean(axis=0)


def jaxl0(dictionary: np.ndarray, Y: np.ndarray, effort: float) -> np.ndarray:
    import jaxl0

    problem = jaxl0.least_squares(dictionary, Y)
    return np.asarray(jaxl0.solve_each(problem, S, options={"effort": effort}).w).T


def omp(dictionary: np.ndarray, Y: np.ndarray) -> np.ndarray:
    from sklearn.linear_model import orthogonal_mp_gram

    return orthogonal_mp_gram(dictionary.T @ dictionary, dictionary.T @ Y, n_nonzero_coefs=S)

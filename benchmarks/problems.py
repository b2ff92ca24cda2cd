"""The benchmark problems: x ~ N(mean, cov) with A x + b >= 0 and C x + d = 0.

Each function returns keyword arguments as float64 NumPy arrays. The last three read
real data that ships inside scikit-learn or cobra. tests/reference.json holds the answers.
"""

import numpy as np

PAPER = dict(
    mean=np.array([0.284, 0.964, 0.940, 0.664]),
    cov=np.array([[0.960, 1.407, 0.754, -1.360],
                  [1.407, 8.250, 1.105, -1.993],
                  [0.754, 1.105, 14.79, -7.116],
                  [-1.360, -1.993, -7.116, 5.350]]),
    A=np.array([[128.61, 935.51, -425.89, -472.28],
                [-15.34, -223.32, 27.84, 196.12],
                [103.19, -107.39, 23.58, 19.79],
                [-923.53, -5030.49, 2283.68, 2670.02],
                [83.29, 466.44, -204.57, -254.19]]),
    b=np.array([-183.90, 72.14, 102.45, 1010.98, -83.47]),
    C=np.array([[13.04, 60.57, -26.93, -33.82],
                [0.36, -9.15, 4.00, 4.05]]),
    d=np.array([-11.31, 2.08]),
)  # fmt: skip

# x' = PLANE_MATRIX @ x + PLANE_OFFSET puts the example's plane at x'_3 = x'_4 = 0.
PLANE_MATRIX = np.vstack([[-2.25, -10.68, 6.24, 4.21], [-8.57, -33.44, 14.64, 21.10], PAPER["C"]])
PLANE_OFFSET = np.concatenate([[3.28, 4.49], PAPER["d"]])


def paper_inequalities():
    return {name: PAPER[name] for name in ("mean", "cov", "A", "b")}


def paper_equalities():
    return {name: PAPER[name] for name in ("mean", "cov", "C", "d")}


def paper_both():
    return dict(PAPER)


def orthant(n=100, rho=0.5):
    """Equal correlations on x >= 0. With rho = 1/2 the probability is 1 / (n + 1)."""
    return dict(mean=np.zeros(n), cov=(1 - rho) * np.eye(n) + rho, A=np.eye(n), b=np.zeros(n))


def random_polytope(n=256, m=256, seed=0):
    """Dense random constraints that pass close to a random point."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n))
    inside = rng.standard_normal(n)
    return dict(mean=np.zeros(n), cov=np.eye(n), A=A, b=rng.uniform(size=m) - A @ inside)


def simplex(n=50, seed=0):
    """Shares that are non-negative and add up to one, under a wide correlated prior."""
    rng = np.random.default_rng(seed)
    factors = rng.standard_normal((n, 3))
    cov = 0.01 * (np.eye(n) + factors @ factors.T)
    return dict(mean=0.05 * rng.standard_normal(n), cov=cov,
                A=np.eye(n), b=np.zeros(n), C=np.ones((1, n)), d=-np.ones(1))  # fmt: skip


def monotone_gp(n=100):
    """A Matern-5/2 curve that rises, stays in [0, 1] and passes through five points."""
    t = np.linspace(0, 1, n)
    r = np.sqrt(5) * np.abs(t[:, None] - t) / 0.2
    eye = np.eye(n)
    observed = (np.array([0.1, 0.3, 0.5, 0.7, 0.9]) * (n - 1)).round().astype(int)
    return dict(mean=np.full(n, 0.5), cov=(1 + r + r**2 / 3) * np.exp(-r),
                A=np.vstack([np.diff(eye, axis=0), eye[0], -eye[-1]]), b=np.r_[np.zeros(n), 1.0],
                C=eye[observed], d=-np.array([0.05, 0.1, 0.5, 0.9, 0.95]))  # fmt: skip


def far_tail(n=20, distance=8.0):
    """An AR(1) path that stays `distance` standard deviations above its mean."""
    lag = np.abs(np.arange(n)[:, None] - np.arange(n))
    return dict(mean=np.zeros(n), cov=0.7**lag, A=np.eye(n), b=np.full(n, -distance))


def nonnegative_regression():
    """Posterior of ten non-negative regression coefficients for the diabetes data.

    Data: Efron, Hastie, Johnstone and Tibshirani, 2004.
    """
    from sklearn.datasets import load_diabetes

    X, y = load_diabetes(return_X_y=True)
    X, y = X / X.std(0), (y - y.mean()) / y.std()
    cov = np.linalg.inv(X.T @ X / 0.5 + np.eye(10))
    return dict(mean=cov @ X.T @ y / 0.5, cov=cov, A=np.eye(10), b=np.zeros(10))


def probit():
    """Latent scores of a probit model of the Wisconsin breast cancer data (n = m = 569).

    Data: Wolberg, Mangasarian, Street and Street, UCI repository, CC BY 4.0.
    """
    from sklearn.datasets import load_breast_cancer

    X, label = load_breast_cancer(return_X_y=True)
    X = np.c_[np.ones(len(X)), (X - X.mean(0)) / X.std(0)]
    n = len(X)
    return dict(
        mean=np.zeros(n), cov=np.eye(n) + X @ X.T, A=np.diag(2.0 * label - 1), b=np.zeros(n)
    )


def ecoli_core():
    """Steady-state fluxes of the E. coli core model (Orth, Fleming and Palsson, 2010).

    As the model comes: 95 fluxes, 72 balances of rank 67, and bounds of which some can
    only hold with equality. Glucose uptake and growth are taken as measured.
    """
    from cobra.io import load_model
    from cobra.util import create_stoichiometric_matrix

    model = load_model("textbook")
    names = [reaction.id for reaction in model.reactions]
    lower, upper = np.array([reaction.bounds for reaction in model.reactions]).T
    mean, sd = np.zeros(len(names)), np.full(len(names), 20.0)
    for name, value, error in [("EX_glc__D_e", -9.5, 0.3), ("Biomass_Ecoli_core", 0.7, 0.03)]:
        mean[names.index(name)], sd[names.index(name)] = value, error
    balances, eye = create_stoichiometric_matrix(model), np.eye(len(names))
    return dict(mean=mean, cov=np.diag(sd**2), A=np.vstack([eye, -eye]), b=np.r_[-lower, upper],
                C=balances, d=np.zeros(len(balances)))  # fmt: skip


def laplacian(n, first, second, weights=1.0):
    """The precision of the intrinsic field whose neighbours are these pairs."""
    from scipy import sparse

    links = sparse.coo_array((weights * np.ones(len(first)), (first, second)), (n, n))
    return sparse.csr_array(sparse.csgraph.laplacian(links + links.T))


def lattice(k):
    index = np.arange(k * k).reshape(k, k)
    return laplacian(k * k, np.r_[index[1:].ravel(), index[:, 1:].ravel()],
                     np.r_[index[:-1].ravel(), index[:, :-1].ravel()])  # fmt: skip


def disease_map(areas=2000, seed=0):
    """Pairs of neighbouring areas, and each area's expected and simulated count."""
    from scipy.spatial import Delaunay

    rng = np.random.default_rng(seed)
    centres = rng.uniform(size=(areas, 2))
    corners = Delaunay(centres).simplices
    pairs = np.unique(np.sort(np.r_[corners[:, :2], corners[:, 1:], corners[:, ::2]]), axis=0)
    pairs = pairs[np.linalg.norm(np.subtract(*centres[pairs.T]), axis=1) < 4 / areas**0.5]
    values, vectors = np.linalg.eigh(laplacian(areas, *pairs.T).toarray())
    field = vectors[:, 1:] @ (rng.standard_normal(areas - 1) / values[1:] ** 0.5)
    expected = rng.gamma(4, 5, areas)
    return pairs, expected, rng.poisson(expected * np.exp(0.1 + 0.6 * field))


def signed_field(k=100, order=1, reach=10.0, seed=0):
    """A Markov field on a k x k lattice of which only the signs are known, as in a spatial probit.

    The precision is sparse. Order 2 is far smoother, and far worse conditioned, than order 1.
    """
    from scipy import fft, sparse

    step, eye = (
        sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(k - 1, k)),
        sparse.eye_array(k),
    )
    root = (
        sparse.kron(step.T @ step, eye)
        + sparse.kron(eye, step.T @ step)
        + sparse.eye_array(k * k) / reach**2
    )
    values = 2 - 2 * np.cos(np.pi * np.arange(k) / k)
    spectrum = (values[:, None] + values + reach**-2) ** (-order / 2)
    above = (
        fft.idctn(
            np.random.default_rng(seed).standard_normal((k, k)) * spectrum, norm="ortho"
        ).ravel()
        > 0
    )
    return dict(mean=np.zeros(k * k), precision=(root if order == 1 else root @ root).tocsr(),
                lower=np.where(above, 0, -np.inf), upper=np.where(above, np.inf, 0))  # fmt: skip


def multinomial_scores(count=250, seed=0):
    """The latent scores of `count` choices among four, of which each took the first."""
    from scipy import sparse

    A = sparse.kron(sparse.eye_array(count), sparse.csr_array(np.c_[np.ones(3), -np.eye(3)]), "csr")
    return dict(mean=np.random.default_rng(seed).standard_normal(4 * count), cov=1, A=A)


SUITE = {
    make.__name__: make
    for make in (paper_inequalities, paper_both, orthant, random_polytope, simplex,
                 monotone_gp, far_tail, probit, ecoli_core)
}  # fmt: skip

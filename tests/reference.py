"""Plain NumPy and SciPy versions of what lqflow computes, sharing no code with it."""

import itertools

import numpy as np
import scipy.linalg
import scipy.special
import scipy.stats


def dagger(m):
    return m.conj().swapaxes(-1, -2)


def random_links(seed, shape, n):
    rng = np.random.default_rng(seed)
    if n == 1:
        return np.exp(2j * np.pi * rng.random((*shape, 1, 1)))
    m = scipy.stats.unitary_group.rvs(n, int(np.prod(shape)), rng).reshape(*shape, n, n)
    return m / np.linalg.det(m)[..., None, None] ** (1 / n)


def random_field(seed, lattice, n, batch=()):
    return random_links(seed, (*batch, *lattice, len(lattice)), n)


def unit_field(lattice, n):
    return np.tile(np.eye(n, dtype=complex), (*lattice, len(lattice), 1, 1))


def algebra_basis(n):
    """Some orthonormal anti-Hermitian basis, from a QR decomposition."""
    count = max(n * n - 1, 1)
    m = np.random.default_rng(0).normal(size=(count, n, n, 2)) @ [1, 1j]
    vectors = to_algebra(m).reshape(count, -1).view(float)
    return np.ascontiguousarray(np.linalg.qr(vectors.T)[0].T).view(complex).reshape(count, n, n)


def to_algebra(m):
    n = m.shape[-1]
    x = (m - dagger(m)) / 2
    return x if n == 1 else x - np.einsum("...ii", x)[..., None, None] * np.eye(n) / n


def line(u, path):
    """The Wilson line of one field from every site, by rolling the whole lattice."""
    dims = u.shape[-3]
    product, offset = np.eye(u.shape[-1]), np.zeros(dims, int)
    for step in path:
        mu = abs(step) - 1
        offset[mu] -= step < 0
        link = np.roll(u[..., mu, :, :], -offset, range(dims))
        offset[mu] += step > 0
        product = product @ (link if step > 0 else dagger(link))
    return product


def staples(u, mu):
    dims = u.shape[-3]
    sides = [sign * ((mu + k) % dims + 1) for k in range(1, dims) for sign in (1, -1)]
    return np.array([line(u, (side, mu + 1, -side)) for side in sides])


def wilson_action(u, beta):
    planes = itertools.combinations(range(1, u.shape[-3] + 1), 2)
    total = sum(np.einsum("...ii", line(u, (m, n, -m, -n))).real.sum() for m, n in planes)
    return -beta / u.shape[-1] * total


def gauge_action(u, beta, c1, open_time, anisotropy=1.0):
    """Loop by loop, with the weights of an open boundary set by hand."""
    dims, total = u.shape[-3], 0.0
    for m, n in itertools.permutations(range(1, dims + 1), 2):
        for path, factor in ((m, n, -m, -n), (1 - 8 * c1) / 2), ((m, m, n, -m, -m, -n), c1):
            weights = np.ones(u.shape[dims - 1])
            if open_time and (span := path.count(dims)):
                weights[-span:] = 0
            elif open_time:
                weights[[0, -1]] = 0.5
            factor *= anisotropy if dims in path else 1 / anisotropy
            total += factor * (np.einsum("...ii", line(u, path)).real * weights).sum()
    return -beta / u.shape[-1] * total


def gauge_transform(u, omega):
    dims = u.shape[-3]
    ahead = np.stack([np.roll(omega, -1, mu) for mu in range(dims)], -3)
    return omega[..., None, :, :] @ u @ dagger(ahead)


def stout(u, active, weight):
    """Stout smearing of the active links alone."""
    sums = np.stack([staples(u, mu).sum(0) for mu in range(u.shape[-3])], -3)
    moved = scipy.linalg.expm(weight * to_algebra(sums @ dagger(u))) @ u
    return np.where(active[..., None, None], moved, u)


def staple_layer(layer, params, u):
    """The layer as its docstring states it, with every staple formed on the whole lattice."""
    dims, n = u.shape[-3:-1]
    active = layer.mask.links(u.shape[:dims])[..., None, None]
    first = layer.mask.orientations[0]
    frozen = smeared = np.where(active, 0, u)
    phases = (
        np.tensordot(layer.mask.axis_shifts, np.indices(u.shape[:dims]), 1) - layer.mask.phase
    ) % layer.mask.width
    for k, weights in enumerate(params["smear"]):
        links = []
        for mu in range(dims):
            turned, v, paths = (mu - first) % dims, smeared[..., mu, :, :], staples(smeared, mu)
            total = 0.3 * np.tensordot(weights[turned], paths, 1)
            if layer.nonlinear:
                own = (
                    0.3
                    * np.moveaxis(params["sublattices"][k, turned][phases], -1, 0)[..., None, None]
                )
                total = total + (own[:-6] * paths).sum(0)
                a, c = total @ dagger(v), own[-6:]
                t = np.einsum("...ii", a)[..., None, None]
                on_link = (c[0] + c[1] * t + c[2] * t.conj()) * v + 3 * c[3] * dagger(a) @ v
                total = total + on_link + 3 * (c[4] * a @ total + c[5] * t * total)
            links.append(v + total)
        smeared = np.where(active, 0, np.stack(links, -3))
    moved = u.copy()
    for mu in layer.mask.orientations:
        back = dagger(u[..., mu, :, :])
        loops = np.array([staples(field, mu) @ back for field in (frozen, smeared)])
        linear, a, b = np.tensordot(params["sums"] * [[[0.1]], [[1]], [[0.03]]], loops, 2)
        w = linear + params["products"][0] * a @ b + params["products"][1] * b @ a
        terms = [(a, b, 3), (b, a, 3), *((p, p, 0.1) for p in loops[0])]
        for (loop, partner, scale), (c, c_bar) in zip(terms, params["traces"].T, strict=True):
            trace = np.einsum("...ii", partner)[..., None, None] / n
            w = w + scale * (c * trace + c_bar * trace.conj()) * loop
        moved[..., mu, :, :] = scipy.linalg.expm(layer.scale * to_algebra(w)) @ u[..., mu, :, :]
    return np.where(active, moved, u)


def log_z_2d(n, beta, volume):
    """ln Σ_r (c_r / d_r)^V on a torus, with the character coefficients as Bessel determinants."""
    if n == 1:
        coefficients = scipy.special.iv(np.arange(-40, 41), beta)
        return volume * np.log(np.i0(beta)) + np.log(np.sum((coefficients / np.i0(beta)) ** volume))
    rows, total = np.arange(n), 0.0
    for top in itertools.combinations_with_replacement(range(12, -1, -1), n - 1):
        lengths = np.array([*top, 0])
        orders = lengths[None] - rows[None] + rows[:, None] + np.arange(-30, 31)[:, None, None]
        coefficient = np.linalg.det(scipy.special.iv(orders, beta / n)).sum()
        pairs = itertools.combinations(rows, 2)
        dimension = np.prod([(lengths[i] - lengths[j] + j - i) / (j - i) for i, j in pairs])
        total += (coefficient / dimension) ** volume
    return np.log(total)


def plaquette_2d(n, beta, volume, h=1e-4):
    return (log_z_2d(n, beta + h, volume) - log_z_2d(n, beta - h, volume)) / (2 * h * volume)


def slice_correlator_2d(n, beta, lattice):
    """⟨P(d) P(0)⟩_c of the mean plaquette of each slice, for U(1) or SU(2), from its characters."""
    space, time = lattice
    r = np.arange(-30, 31) if n == 1 else np.arange(1, 31)

    def coefficient(beta):
        return scipy.special.iv(r, beta) / (1 if n == 1 else beta)

    h = 1e-3
    below, at, above = (coefficient(beta + k * h) for k in (-1, 0, 1))
    weights = (at / at.max()) ** (space * time)
    weights /= weights.sum()
    first, second = (above - below) / (2 * h * at), (above - 2 * at + below) / (h * h * at)
    apart = weights @ first**2 - (weights @ first) ** 2
    return apart + (np.arange(time) == 0) * (weights @ (second - first**2)) / space


def charge_squared_2d(beta, volume):
    """⟨Q²⟩ of U(1), from P(Q) = ∫ dν cos(2πνQ) f(ν)^V, with f the transform of exp(β cos θ)."""
    theta, nu, q = np.linspace(-np.pi, np.pi, 2001), np.linspace(-2, 2, 2001), np.arange(-30, 31)
    f = np.trapezoid(np.cos(np.outer(nu, theta)) * np.exp(beta * np.cos(theta)))
    p = np.cos(2 * np.pi * np.outer(q, nu)) @ (f / f.max()) ** volume
    return p @ q**2 / p.sum()


# SU(3) in four dimensions, from the strong-coupling series: β -> plaquette, ln Z per plaquette.
STRONG_COUPLING = {
    0.5: (0.0289318, 0.00713700),
    1.0: (0.0601302, 0.02930999),
    2.0: (0.128811, 0.123118),
}


def log_z_doubled(beta, kappa, volume):
    """U(1) on a torus with S = -Σ (β cos θ + κ cos 2θ), from one plaquette's Fourier series."""
    angles = 2 * np.pi * np.arange(256) / 256
    coefficients = np.fft.fft(np.exp(beta * np.cos(angles) + kappa * np.cos(2 * angles))).real / 256
    return volume * np.log(coefficients[0]) + np.log(
        ((coefficients / coefficients[0]) ** volume).sum()
    )


def plaquette_doubled(beta, kappa, volume, step=1e-4):
    up, down = (log_z_doubled(beta + each, kappa, volume) for each in (step, -step))
    return (up - down) / (2 * step * volume)

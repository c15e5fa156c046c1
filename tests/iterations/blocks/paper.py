"""Algorithms 9.13 and 10.5 as the paper prints them, on dense matrices and plain functions."""

from itertools import count

import torch


def dot(u, v):
    return (u * v).sum(1, keepdim=True)


def nothing(x):
    return 0 * x


def control(rounds, total):
    """For each iteration, the blocks whose results it uses, each with the iteration that its result began at."""
    arrivals = {}
    for n in count():
        for j, delay in rounds[n] if n < len(rounds) else [(j, 0) for j in range(total)]:
            arrivals.setdefault(n + delay, {})[j] = n
        yield n, arrivals.pop(n, {})


def row(L, k, x):
    return sum(x[i] @ M.T for (at, i), M in L.items() if at == k)


def column(L, i, y):
    return sum(y[k] @ M for (k, at), M in L.items() if at == i)


def projective(JA, JB, L, x, gamma, sigma, lam, rounds=()):
    m, p = len(JA), len(JB)
    y = [torch.zeros_like(row(L, k, x)) for k in range(p)]
    a, a_star, b, b_star, past = [None] * m, [None] * m, [None] * p, [None] * p, []
    for _, active in control(rounds, m + p):
        past.append((x, y))
        for j, begun in active.items():
            (xs, ys), i, k = past[begun], j, j - m
            if j < m:
                load = column(L, i, ys)
                a[i] = JA[i](xs[i] - gamma[i] * load, gamma[i])
                a_star[i] = (xs[i] - a[i]) / gamma[i] - load
            else:
                load = row(L, k, xs)
                b[k] = JB[k](load + sigma[k] * ys[k], sigma[k])
                b_star[k] = ys[k] + (load - b[k]) / sigma[k]
        t_star, t = [a_star[i] + column(L, i, b_star) for i in range(m)], [b[k] - row(L, k, a) for k in range(p)]
        depth = sum(dot(x[i], t_star[i]) - dot(a[i], a_star[i]) for i in range(m))
        depth = depth + sum(dot(t[k], y[k]) - dot(b[k], b_star[k]) for k in range(p))
        theta = lam * depth.clamp_min(0) / sum(dot(v, v) for v in t + t_star)
        x, y = [x[i] - theta * t_star[i] for i in range(m)], [y[k] - theta * t[k] for k in range(p)]
        yield x


def saddle(A, B, D, R, L, alpha, x, gamma, mu, rho, sigma, lam, rounds=()):
    """Each entry of ``A``, ``B`` and ``D`` is a resolvent, a cocoercive function and a Lipschitz function."""
    m, p = len(A), len(B)
    y = z = v = [torch.zeros_like(row(L, k, x)) for k in range(p)]
    a, a_star, xi, past = [None] * m, [None] * m, [None] * m, []
    b, d, e_star, q_star, t_star, eta = ([None] * p for _ in range(6))
    for _, active in control(rounds, m + p):
        past.append((x, y, z, v))
        for j, begun in active.items():
            (xs, ys, zs, vs), i, k = past[begun], j, j - m
            if j < m:
                J, C, Q = A[i]
                load = Q(xs[i]) + R(xs)[i] + column(L, i, vs)
                a[i] = J(xs[i] - gamma[i] * (load + C(xs[i])), gamma[i])
                a_star[i] = (xs[i] - a[i]) / gamma[i] - load + Q(a[i])
                xi[i] = dot(a[i] - xs[i], a[i] - xs[i])
            else:
                (JB, BC, BL), (JD, DC, DL) = B[k], D[k]
                u, w = vs[k] - BL(ys[k]), vs[k] - DL(zs[k])
                b[k] = JB(ys[k] + mu[k] * (u - BC(ys[k])), mu[k])
                d[k] = JD(zs[k] + rho[k] * (w - DC(zs[k])), rho[k])
                e_star[k] = sigma[k] * (row(L, k, xs) - ys[k] - zs[k]) + vs[k]
                q_star[k] = (ys[k] - b[k]) / mu[k] + u + BL(b[k]) - e_star[k]
                t_star[k] = (zs[k] - d[k]) / rho[k] + w + DL(d[k]) - e_star[k]
                eta[k] = dot(b[k] - ys[k], b[k] - ys[k]) + dot(d[k] - zs[k], d[k] - zs[k])
        e = [b[k] + d[k] - row(L, k, a) for k in range(p)]
        p_star = [a_star[i] + R(a)[i] + column(L, i, e_star) for i in range(m)]
        depth = -sum(xi + eta) / (4 * alpha) + sum(dot(x[i] - a[i], p_star[i]) for i in range(m))
        for k in range(p):
            depth = depth + dot(y[k] - b[k], q_star[k]) + dot(z[k] - d[k], t_star[k]) + dot(e[k], v[k] - e_star[k])
        theta = lam * depth.clamp_min(0) / sum(dot(u, u) for u in p_star + q_star + t_star + e)
        x, y, z, v = (
            [u - theta * normal for u, normal in zip(*pair, strict=True)]
            for pair in ((x, p_star), (y, q_star), (z, t_star), (v, e))
        )
        yield x

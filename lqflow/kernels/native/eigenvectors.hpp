// Eigenvectors of unitary matrices of size 2 and 3, by the method of eigen.py.
#pragma once

#include "matrix.hpp"

namespace lqflow {

// Either square root.
inline Complex sqrt(Complex z) {
  const Vec large = sqrt((sqrt(squared(z)) + abs(z.re)) / 2);
  const Vec small = z.im / (large > 0 ? 2 * large : splat(1));
  return select(z.re > 0, {large, small}, {small, large});
}

// Shifts and scales m so that a cluster of eigenvalues fills the unit disc.
template <int N> void make_traceless_unit(Matrix<N>& m) {
  // What rounding leaves of the trace is not small beside a tight cluster.
  for (int pass = 0; pass < 2; pass++) m.add_diagonal(trace(m) * (Real{-1} / N));
  m.scale(1 / sqrt(at_least(inner(m, m), Limits::min())));
}

// The longest of the first columns, normalised, or the first basis vector if all vanish.
template <int N> std::array<Complex, N> longest_unit(const Matrix<N>& m, int columns) {
  std::array<Complex, N> best{};
  Vec longest{};
  for (int j = 0; j < columns; j++) {
    Vec square{};
    for (int i = 0; i < N; i++) square += squared(m(i, j));
    const Mask longer = j == 0 ? Vec{} == 0 : square > longest;
    for (int i = 0; i < N; i++) best[i] = select(longer, m(i, j), best[i]);
    longest = longer ? square : longest;
  }
  const Mask found = longest > Limits::epsilon() * Limits::epsilon();
  const Vec factor = found ? 1 / sqrt(longest) : Vec{};
  for (Complex& entry : best) entry = entry * factor;
  best[0].re += found ? Vec{} : splat(1);
  return best;
}

inline Matrix<2> eigenvectors(Matrix<2> m) {
  make_traceless_unit(m);
  m.add_diagonal(sqrt(trace(m, m) * Real{0.5}));
  const auto [x, y] = longest_unit(m, 2);
  m[0] = x, m[1] = -conj(y), m[2] = y, m[3] = conj(x);
  return m;
}

// Cardano's solution of λ³ - 3pλ - 2q = 0. The largest root is the most isolated.
inline Complex largest_root(Complex p, Complex q) {
  const Complex root = sqrt(q * q - p * p * p);
  const Complex cube = q + select(inner(q, root) < 0, -root, root);
  const Vec size = exp(log(at_least(squared(cube), Limits::min())) / 6), inverse = 1 / size;
  const Complex third{splat(-0.5), splat(0.86602540378443864676)};
  Complex turn = phase_factor(atan2(cube.im, cube.re) / 3), largest{};
  for (int k = 0; k < 3; k++, turn = turn * third) {
    const Complex candidate = turn * size + p * conj(turn) * inverse;
    largest = select(squared(candidate) > squared(largest), candidate, largest);
  }
  return largest;
}

// Splits off the most isolated eigenvalue, which is well conditioned, and solves the rest.
inline Matrix<3> eigenvectors(Matrix<3> m) {
  make_traceless_unit(m);
  Matrix<3> work = product(m, m);
  const Complex p = trace(work) * (Real{1} / 6);
  const Complex isolated = largest_root(p, trace(work, m) * (Real{1} / 6));

  // By Cayley-Hamilton, every column of this matrix is a multiple of the eigenvector.
  work.add(m, isolated);
  work.add_diagonal(isolated * isolated - p * Real{3});
  const auto first = longest_unit(work, 3);
  work.fill([&](int k) { return -(first[k / 3] * conj(first[k % 3])) + Real(k % 4 == 0); });
  const auto second = longest_unit(work, 2);
  Matrix<3> basis;
  for (int i = 0; i < 3; i++) {
    const int j = (i + 1) % 3, k = (i + 2) % 3;
    basis(i, 0) = first[i];
    basis(i, 1) = second[i];
    basis(i, 2) = conj(first[j] * second[k] - first[k] * second[j]);
  }

  multiply<LEFT_DAGGER>(work, basis, product(m, basis));
  Matrix<2> rest;
  rest.fill([&](int k) { return work(1 + k / 2, 1 + k % 2); });
  rest = eigenvectors(rest);
  for (int i = 0; i < 3; i++) {
    const Complex a = basis(i, 1), b = basis(i, 2);
    for (int j = 0; j < 2; j++) basis(i, 1 + j) = a * rest(0, j) + b * rest(1, j);
  }
  return basis;
}

}  // namespace lqflow
